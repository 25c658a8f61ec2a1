package tsp

// Merging is the number of submits to service that wait for a batch.
func (c *Client) Merging(service string) int {
	c.merger.mu.Lock()
	defer c.merger.mu.Unlock()
	if l := c.merger.lines[service]; l != nil {
		return len(l.waiting)
	}
	return 0
}

// Waiters is the number of Waits under way.
func (c *Client) Waiters() int { return int(c.waits.waiters.Load()) }
