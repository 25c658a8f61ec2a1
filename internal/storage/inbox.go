package storage

// Inbox is what a store needs of the server to take in the jobs that applications
// have left in the database itself.
type Inbox struct {
	MaxSize int64 // of a body
	// Admit reads an options frame, and applies the service's defaults.
	Admit func(service string, options []byte, body [][]byte) (Submission, error)
	// Stored, unless nil, is told of the submissions after their commit.
	Stored func(submissions []Submission, receipts []Receipt)
}
