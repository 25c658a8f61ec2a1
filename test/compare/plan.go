package main

import (
	"fmt"
	"slices"

	"github.com/dustin/go-humanize"

	"github.com/titanic/titanic/internal/cli/load"
)

const (
	jobSize     = 256
	manyClients = 64
	workers     = 8
)

// A trial is one line of the results.
type trial struct {
	work, server string
	measure      measurement
	ours         bool
	rounds       []figures
}

// A target compares one figure of a trial with that of another, or with
// nothing. It is met from least to most; zero means no bound.
type target struct {
	text        string
	figure      figure
	of, over    *trial
	least, most float64
}

// A row is trials and targets that can be chosen by name.
type row struct {
	name    string
	trials  []*trial
	targets []target
}

func ours(work, server string, m measurement) *trial {
	return &trial{work: work, server: server, measure: m, ours: true}
}

func theirs(work, server string, m measurement) *trial {
	return &trial{work: work, server: server, measure: m}
}

func plan(s settings) []row {
	const (
		many    = "Submit, 64 clients"
		one     = "Submit, 1 client"
		batches = "Submit 100 at a time, 64 clients"
		run     = "Run jobs, 8 workers"
		beside  = "Titanic beside titanic broker"
	)
	alone, outside := deployment(builtIn), deployment(besideBroker)
	var (
		titanic    = ours(many, "Titanic", alone.run(submit, manyClients, jobSize))
		joined     = ours(many, beside, outside.run(submit, manyClients, jobSize))
		shared     = ours(many, "Titanic, one shared tsp.Client", merged)
		redisMany  = theirs(many, "Redis", redis.submit(manyClients, 1))
		beanMany   = theirs(many, "beanstalkd", beanstalkd.submit(manyClients, 1))
		natsMany   = theirs(many, "NATS JetStream", jetStream.submit(manyClients, 1))
		titanicOne = ours(one, "Titanic", alone.run(submit, 1, jobSize))
		redisOne   = theirs(one, "Redis", redis.submit(1, 1))
		beanOne    = theirs(one, "beanstalkd", beanstalkd.submit(1, 1))
		natsOne    = theirs(one, "NATS JetStream", jetStream.submit(1, 1))
		batched    = ours(batches, "Titanic", alone.run(batch, manyClients, jobSize))
		pipelined  = theirs(batches, "Redis, pipelined", redis.submit(manyClients, load.BatchSize))
		drained    = ours(run, "Titanic, replies synced", alone.run(drain(s.drain), 1, jobSize))
		echoed     = ours(run, "titanic broker, plain echo", deployment(loneBroker).run(relay, manyClients, jobSize))
		waited     = ours("Submit to reply, 1 client", "Titanic", alone.run(roundTrip, 1, jobSize))
		crowd      = ours("Submit, 1,000 clients", "Titanic", alone.run(submit, 1000, jobSize))
		large      = ours("Submit 1 MiB, 64 clients", "Titanic", alone.run(submit, manyClients, 1<<20))
		idle       = ours("Idle, 1,000 absent services", "Titanic", alone.idle)
		idleBeside = ours(idle.work, beside, outside.idle)
	)
	pending := func(work string, jobs int, w work) *trial {
		return ours(work, "Titanic, "+humanize.Comma(int64(jobs))+" pending", withBacklog(jobs, w))
	}
	small := s.backlog / 10
	head := drainFirst(min(s.drain, small))
	var (
		submitSmall, submitLarge = pending("Submit on a backlog", small, submit), pending("Submit on a backlog", s.backlog, submit)
		drainSmall, drainLarge   = pending("Run jobs of a backlog", small, head), pending("Run jobs of a backlog", s.backlog, head)
	)
	var postgres []*trial
	for i, name := range []string{"One server", "Two servers"} {
		postgres = append(postgres,
			ours("Submit on PostgreSQL, 64 clients", name, onPostgres(i+1).run(submit, manyClients, jobSize)),
			ours("Run jobs on PostgreSQL, 8 workers", name, onPostgres(i+1).run(drain(1+s.drain/5), 1, jobSize)))
	}

	return []row{
		{"submit", []*trial{titanic, redisMany, beanMany, natsMany}, []target{
			{text: "Submit rate / beanstalkd's", of: titanic, over: beanMany, least: 3},
			{text: "Submit rate / JetStream's", of: titanic, over: natsMany, least: 3},
			{text: "Submit rate / Redis's", of: titanic, over: redisMany, least: 0.5},
		}},
		{"outside", []*trial{joined, beanMany}, []target{
			{text: "Submit rate beside titanic broker / beanstalkd's", of: joined, over: beanMany, least: 1},
		}},
		{"merged", []*trial{shared, redisMany}, []target{
			{text: "Submit rate of one shared tsp.Client / Redis's", of: shared, over: redisMany},
		}},
		{"single", []*trial{titanicOne, redisOne, beanOne, natsOne}, []target{
			{text: "One client's p50 / Redis's", figure: p50, of: titanicOne, over: redisOne, most: 3},
		}},
		{"batch", []*trial{batched, pipelined, redisMany}, []target{
			{text: "Batch rate / Redis's unpipelined", of: batched, over: redisMany, least: 2},
			{text: "Batch rate / Redis's pipelined", of: batched, over: pipelined},
		}},
		{"drain", []*trial{drained, echoed}, []target{
			{text: "Drain rate / plain echo rate", of: drained, over: echoed, least: 0.8},
		}},
		{"wait", []*trial{waited, titanicOne}, []target{
			{text: "Submit-to-reply p50 / one submit's", figure: p50, of: waited, over: titanicOne, most: 4},
		}},
		{"backlog", []*trial{submitSmall, submitLarge, drainSmall, drainLarge}, []target{
			{text: "Submit rate, large backlog / small", of: submitLarge, over: submitSmall, least: 0.8},
			{text: "Drain rate, large backlog / small", of: drainLarge, over: drainSmall, least: 0.8},
			{text: "Memory while submitting, large backlog (MB)", figure: memory, of: submitLarge, most: 100},
			{text: "Memory while draining, large backlog (MB)", figure: memory, of: drainLarge, most: 100},
			{text: "Serving after SIGKILL, large backlog (s)", figure: restart, of: submitLarge, most: 2},
		}},
		groupsRow(s, drained),
		flowsRow(s),
		{"crowd", []*trial{crowd, titanic}, []target{
			{text: "Submit rate, 1,000 clients / 64", of: crowd, over: titanic},
		}},
		{"large", []*trial{large}, nil},
		{"idle", []*trial{idle, idleBeside}, []target{
			{text: "Idle CPU (% of a core)", figure: cpu, of: idle, most: 2},
			{text: "Idle CPU beside titanic broker (% of a core)", figure: cpu, of: idleBeside, most: 2},
		}},
		{"postgres", postgres, []target{
			{text: "Submit rate on PostgreSQL, two servers / one", of: postgres[2], over: postgres[0]},
			{text: "Drain rate on PostgreSQL, two servers / one", of: postgres[3], over: postgres[1]},
		}},
	}
}

func rowNames(rows []row) (names []string) {
	for _, r := range rows {
		names = append(names, r.name)
	}
	return names
}

// choose returns the named rows' targets and trials, with like work together.
func choose(rows []row, names []string) (trials []*trial, targets []target, err error) {
	for _, name := range names {
		i := slices.Index(rowNames(rows), name)
		if i < 0 {
			return nil, nil, fmt.Errorf("unknown row %q; the rows are %v", name, rowNames(rows))
		}
		targets = append(targets, rows[i].targets...)
		for _, t := range rows[i].trials {
			if slices.Contains(trials, t) {
				continue
			}
			position := len(trials)
			for j, other := range trials {
				if other.work == t.work {
					position = j + 1
				}
			}
			trials = slices.Insert(trials, position, t)
		}
	}
	return trials, targets, nil
}
