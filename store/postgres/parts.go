package postgres

import "github.com/titanic/titanic/mdp"

// maxStatementBytes keeps a statement far below the gigabyte that PostgreSQL takes.
const maxStatementBytes = 32 << 20

// statementSize is roughly what a job with these frames adds to a statement.
func statementSize(frames [][]byte) int64 {
	return mdp.Size(frames) + int64(len(frames)) + 256
}

// splitter gathers items, and writes them in parts of about maxSize bytes.
type splitter[T any] struct {
	maxSize int64
	sizeOf  func(T) int64
	write   func([]T) error
	items   []T
	size    int64
}

func (s *splitter[T]) add(item T) error {
	if s.items, s.size = append(s.items, item), s.size+s.sizeOf(item); s.size < s.maxSize {
		return nil
	}
	return s.flush()
}

func (s *splitter[T]) flush() error {
	items := s.items
	if s.items, s.size = nil, 0; len(items) == 0 {
		return nil
	}
	return s.write(items)
}

// inParts writes items in order, in parts that fit a statement, until one fails.
func inParts[T any](items []T, sizeOf func(T) int64, write func([]T) error) error {
	parts := splitter[T]{maxSize: maxStatementBytes, sizeOf: sizeOf, write: write, items: make([]T, 0, len(items))}
	for _, item := range items {
		if err := parts.add(item); err != nil {
			return err
		}
	}
	return parts.flush()
}
