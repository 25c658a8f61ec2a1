package pagefile

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
)

// maxDepth is beyond any real tree, and stops a damaged one from using up the stack.
const maxDepth = 64

// element is one entry of a branch or leaf page.
type element struct {
	key, value []byte
	child      uint64 // in a branch
	isBucket   bool
}

func (p page) isNode() bool {
	return (p.kind() == leafPage || p.kind() == branchPage && p.count() > 0) && headerSize+p.count()*elementSize <= len(p)
}

func (p page) element(i int) (e element, ok bool) {
	at := headerSize + i*elementSize
	field := func(n int) uint64 { return uint64(order.Uint32(p[at+4*n:])) }
	var start, keySize, valueSize uint64
	if p.kind() == branchPage {
		start, keySize, e.child = field(0), field(1), order.Uint64(p[at+8:])
	} else {
		e.isBucket, start, keySize, valueSize = field(0)&bucketFlag != 0, field(1), field(2), field(3)
	}
	start += uint64(at)
	if keySize == 0 || start+keySize+valueSize > uint64(len(p)) {
		return element{}, false
	}
	e.key, e.value = p[start:start+keySize], p[start+keySize:start+keySize+valueSize]
	return e, true
}

// end is where a node's last entry ends, or zero if that cannot be told.
func (p page) end() int64 {
	if p.isNode() && p.count() > 0 {
		if last, ok := p.element(p.count() - 1); ok {
			return int64(cap(p) - cap(last.value) + len(last.value))
		}
	}
	return 0
}

// Visit is called with an entry of a top-level bucket. The slices last only
// until it returns. An error ends the walk.
type Visit func(bucket, key, value []byte) error

// walker goes through the tree, reading each page once.
type walker struct {
	*File
	ctx     context.Context
	only    []byte // the bucket to enter, or nil for all
	visit   Visit
	problem func(error)
	seen    []bool
	buffers [maxDepth][]byte
	err     error
}

func (f *File) walk(ctx context.Context, only []byte, visit Visit, problem func(error)) *walker {
	w := &walker{File: f, ctx: ctx, only: only, visit: visit, problem: problem, seen: make([]bool, f.pages())}
	w.tree(f.meta.root, position{})
	return w
}

// Walk calls visit, unless it is nil, with all entries that can be reached, and
// problem with each fault in the file's structure. It returns the error of
// visit or ctx. If it finds no fault, bbolt can walk the file safely.
func (f *File) Walk(ctx context.Context, visit Visit, problem func(error)) error {
	w := f.walk(ctx, nil, visit, problem)
	if w.err != nil || !f.HasFreeList() {
		return w.err
	}
	free, err := f.FreePages()
	if err != nil {
		problem(err)
	}
	if list, err := f.read(f.meta.freeList, nil); err == nil {
		for part := range list.overflow() + 1 {
			free = append(free, f.meta.freeList+part)
		}
	}
	for _, id := range free {
		if id < f.pages() {
			if w.seen[id] {
				problem(badStructure(id))
			}
			w.seen[id] = true
		}
	}
	return nil
}

// Get returns a copy of a value, or nil. It reads the whole bucket.
func (f *File) Get(bucket, key []byte) (value []byte, err error) {
	f.walk(context.Background(), bucket, func(_, k, v []byte) error {
		if bytes.Equal(k, key) {
			value = bytes.Clone(v)
		}
		return nil
	}, func(problem error) { err = problem })
	if value != nil {
		return value, nil
	}
	return nil, err
}

// position is where in the tree a page is.
type position struct {
	bucket    []byte // nil in the root
	low, high []byte // its keys start with low and stay under high, where these are set
	depth     int
}

func (w *walker) tree(id uint64, at position) {
	if w.err = cmp.Or(w.err, w.ctx.Err()); w.err != nil {
		return
	}
	if at.depth >= maxDepth {
		w.problem(badStructure(id))
		return
	}
	p, err := w.read(id, w.buffers[at.depth])
	if err != nil {
		w.problem(err)
		return
	}
	w.buffers[at.depth] = p
	if p.overflow() > 0 && p.end() < int64(p.overflow())*w.meta.pageSize {
		w.problem(badStructure(id))
		return
	}
	for part := id; part <= id+p.overflow(); part++ {
		if w.seen[part] {
			w.problem(badStructure(part))
			return
		}
		w.seen[part] = true
	}
	w.node(id, p, at)
}

func (w *walker) node(id uint64, p page, at position) {
	if !p.isNode() {
		w.problem(fmt.Errorf("page %d has a bad header", id))
		return
	}
	sound := p.count() > 0 || at.low == nil
	var last []byte
	for i := 0; i < p.count() && w.err == nil; i++ {
		e, ok := p.element(i)
		sound = sound && ok && bytes.Compare(e.key, last) > 0 && (i > 0 || at.low == nil || bytes.Equal(e.key, at.low)) &&
			(at.high == nil || bytes.Compare(e.key, at.high) < 0)
		last = e.key
		switch {
		case !ok:
		case p.kind() == branchPage:
			below := position{bucket: at.bucket, low: e.key, high: at.high, depth: at.depth + 1}
			if i+1 < p.count() {
				next, _ := p.element(i + 1)
				below.high = next.key
			}
			w.tree(e.child, below)
		case e.isBucket != (at.bucket == nil): // The root holds buckets, and they hold values.
			sound = sound && w.only != nil
		case e.isBucket:
			sound = w.bucket(id, e, at.depth+1) && sound
		case w.visit != nil:
			w.err = w.visit(at.bucket, e.key, e.value)
		}
	}
	if !sound {
		w.problem(badStructure(id))
	}
}

// bucket walks the bucket that an element of page id holds, and reports whether the element is sound.
func (w *walker) bucket(id uint64, e element, depth int) bool {
	if w.only != nil && !bytes.Equal(e.key, w.only) {
		return true
	}
	if len(e.value) < bucketHeaderSize {
		return false
	}
	at := position{bucket: e.key, depth: depth}
	if root := order.Uint64(e.value); root != 0 {
		w.tree(root, at)
		return true
	}
	inline := page(e.value[bucketHeaderSize:])
	if len(inline) < headerSize || inline.kind() != leafPage {
		return false
	}
	w.node(id, inline, at)
	return true
}
