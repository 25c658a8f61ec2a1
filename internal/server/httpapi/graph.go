package httpapi

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/storage"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

const (
	maxGraphJobs  = 250
	maxGraphError = 200 // bytes
	// More jobs of one service and depth than this become one step.
	maxSingleSteps   = 4
	maxStepsPerDepth = 12
)

// graphNode is a job with its relatives in the graph.
type graphNode struct {
	storage.Detail    // of a closed job, only the ID
	parents, children []*graphNode
	depth, step       int
}

func (s *Server) graph(c *call, id uuid.UUID) error {
	byID, err := s.readRelatives(c.ctx, id)
	if err != nil {
		return err
	}
	nodes := inOrder(linkNodes(byID))
	setDepths(nodes)
	var graph api.Graph
	for _, members := range foldSteps(nodes) {
		step := api.Step{Depth: members[0].depth, After: []int{}}
		for _, n := range members {
			n.step = len(graph.Steps)
			job := api.GraphJob{
				ID: wire.ID(n.Job.ID), Service: n.Job.Service, Ref: api.Ref(n.Job.Service), State: cmp.Or(string(n.Job.State), api.StateClosed),
				LastError: storage.Shorten(n.Job.LastError, maxGraphError), Parents: n.Job.Parents, Awaited: n.Job.Awaited,
				MoreChildren: n.MoreChildren || slices.ContainsFunc(n.Children, func(id uuid.UUID) bool { return byID[id] == nil }),
			}
			for _, parent := range n.parents {
				job.After, step.After = append(job.After, wire.ID(parent.Job.ID)), append(step.After, parent.step)
			}
			step.Jobs = append(step.Jobs, job)
			graph.Truncated = graph.Truncated || job.MoreChildren || job.Parents > len(job.After)
		}
		slices.Sort(step.After)
		step.After = slices.Compact(step.After)
		graph.Steps = append(graph.Steps, step)
	}
	return c.json(http.StatusOK, graph)
}

// readRelatives reads the jobs nearest to one. The nth relative of a job counts as n
// steps away, so that a wide stage cannot use up the bound before the stages beyond it.
func (s *Server) readRelatives(ctx context.Context, start uuid.UUID) (map[uuid.UUID]*graphNode, error) {
	nodes, byDistance := map[uuid.UUID]*graphNode{}, [][]uuid.UUID{{start}}
	for distance := 0; distance < len(byDistance); distance++ {
		for _, id := range byDistance[distance] {
			if nodes[id] != nil || len(nodes) == maxGraphJobs {
				continue
			}
			detail, err := s.config.Store.Inspect(ctx, id)
			if err != nil && (id == start || !errors.Is(err, store.ErrNotFound)) {
				return nil, err
			}
			detail.Job.ID, detail.Checkpoint, detail.History = id, "", nil
			nodes[id] = &graphNode{Detail: detail}
			parents := make([]uuid.UUID, len(detail.Parents))
			for i, edge := range detail.Parents {
				parents[i] = edge.Parent
			}
			for _, relatives := range [][]uuid.UUID{parents, detail.Children} {
				for i, relative := range relatives {
					if distance+1+i == len(byDistance) {
						byDistance = append(byDistance, nil)
					}
					byDistance[distance+1+i] = append(byDistance[distance+1+i], relative)
				}
			}
		}
	}
	return nodes, nil
}

// linkNodes joins the nodes, and returns them oldest first. Either end of an edge
// may be the only one to list it, as the lists are bounded.
func linkNodes(byID map[uuid.UUID]*graphNode) []*graphNode {
	link := func(parent, child *graphNode) {
		if parent != nil && child != nil && !slices.Contains(child.parents, parent) {
			child.parents, parent.children = append(child.parents, parent), append(parent.children, child)
		}
	}
	nodes := slices.SortedFunc(maps.Values(byID), func(a, b *graphNode) int { return bytes.Compare(a.Job.ID[:], b.Job.ID[:]) })
	for _, n := range nodes {
		for _, edge := range n.Parents {
			link(byID[edge.Parent], n)
		}
		for _, child := range n.Children {
			link(n, byID[child])
		}
	}
	return nodes
}

// inOrder puts each node after its parents.
func inOrder(nodes []*graphNode) (ordered []*graphNode) {
	seen := map[*graphNode]bool{}
	var visit func([]*graphNode)
	visit = func(nodes []*graphNode) {
		for _, n := range nodes {
			if !seen[n] {
				seen[n] = true
				visit(n.parents)
				ordered = append(ordered, n)
			}
		}
	}
	visit(nodes)
	return ordered
}

// setDepths puts each node just after its last parent, or with none, just before its first child.
func setDepths(ordered []*graphNode) {
	for _, n := range ordered {
		for _, parent := range n.parents {
			n.depth = max(n.depth, parent.depth+1)
		}
	}
	for _, n := range ordered {
		if len(n.parents) == 0 && len(n.children) > 0 {
			n.depth = slices.MinFunc(n.children, func(a, b *graphNode) int { return a.depth - b.depth }).depth - 1
		}
	}
}

// foldSteps divides the nodes into steps, by depth.
func foldSteps(nodes []*graphNode) (steps [][]*graphNode) {
	for depth, left := 0, len(nodes); left > 0; depth++ {
		var services []string
		byService := map[string][]*graphNode{}
		for _, n := range nodes {
			if service := n.Job.Service; n.depth == depth {
				if byService[service] == nil {
					services = append(services, service)
				}
				byService[service], left = append(byService[service], n), left-1
			}
		}
		var column [][]*graphNode
		for _, service := range services {
			if alike := byService[service]; len(alike) > maxSingleSteps {
				column = append(column, alike)
			} else {
				column = slices.AppendSeq(column, slices.Chunk(alike, 1))
			}
		}
		if last := maxStepsPerDepth - 1; len(column) > maxStepsPerDepth {
			column = append(column[:last], slices.Concat(column[last:]...))
		}
		steps = append(steps, column...)
	}
	return steps
}
