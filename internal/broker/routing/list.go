package routing

// list is a doubly linked list whose nodes are part of their values, so that
// queueing allocates nothing.
type list[T any] struct {
	head, tail *node[T]
	len        int
}

type node[T any] struct {
	prev, next *node[T]
	value      *T // nil while in no list
}

func (n *node[T]) listed() bool { return n.value != nil }

func (n *node[T]) get() *T {
	if n == nil {
		return nil
	}
	return n.value
}

func (l *list[T]) front() *T { return l.head.get() }
func (l *list[T]) back() *T  { return l.tail.get() }

func (l *list[T]) push(n *node[T], value *T, atFront bool) {
	n.value = value
	l.len++
	switch {
	case l.head == nil:
		l.head, l.tail = n, n
	case atFront:
		n.next, l.head.prev, l.head = l.head, n, n
	default:
		n.prev, l.tail.next, l.tail = l.tail, n, n
	}
}

func (l *list[T]) remove(n *node[T]) {
	if n.prev == nil {
		l.head = n.next
	} else {
		n.prev.next = n.next
	}
	if n.next == nil {
		l.tail = n.prev
	} else {
		n.next.prev = n.prev
	}
	*n = node[T]{}
	l.len--
}
