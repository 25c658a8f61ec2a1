package tsp

// Merging is the number of submits to service that wait for a batch.
func (c *Client) Merging(service string) int { return c.merger.waiting(service) }

// Waiters is the number of Waits under way.
func (c *Client) Waiters() int { return int(c.waiters.Load()) }
