package main

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/titanic/titanic/feed"
	"github.com/titanic/titanic/internal/cli/terminal"
	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/wire/chp"
	"github.com/titanic/titanic/tsp"
)

func newWatchCommand() *cobra.Command {
	var w watcher
	cmd := &cobra.Command{
		Use:   "watch [SERVICE]",
		Short: "Print jobs, counts and progress as they change",
		Long: `Prints what a server's feed holds, and then each change, until interrupted. The
server must run with --feed. After a restart or a failover, watch prints what has
changed meanwhile. It exits 1 if its output is read too slowly to keep up.`,
		Example: `  titanic watch --feed tcp://127.0.0.1:5556
  titanic watch resize --feed tcp://127.0.0.1:5556 --new
  titanic watch --feed tcp://127.0.0.1:5556 --json | jq 'select(.value.state? == "failed")'`,
		Args:    cobra.MaximumNArgs(1),
		GroupID: groupOperate,
	}
	cmd.Flags().BoolVar(&w.json, "json", false, "print one JSON object a line")
	cmd.Flags().BoolVar(&w.onlyNew, "new", false, "print only changes, not what exists at the start")
	return withSettings(cmd, config.Keys.With("feed"), func(ctx context.Context, s config.Settings, log *slog.Logger, args []string) error {
		if len(s.Feed) == 0 {
			return usagef("no feed is given; pass the server's --feed, such as --feed tcp://127.0.0.1:5556")
		}
		for _, endpoint := range s.Feed {
			if _, err := chp.EndpointsOf(endpoint); err != nil {
				return usagef("--feed: %w", err)
			}
		}
		if len(args) == 1 {
			if err := tsp.CheckService(args[0]); err != nil {
				return withExit(exitUsage, err)
			}
			w.service = args[0]
		}
		w.out, w.feed = cmd.OutOrStdout(), feed.Config{Servers: s.Feed, Curve: s.CurveClient, Log: log}
		if err := w.run(ctx); ctx.Err() == nil {
			return err
		}
		return nil
	})
}

type watcher struct {
	feed          feed.Config
	service       string // empty for all
	json, onlyNew bool

	mu  sync.Mutex
	out io.Writer
}

func (w *watcher) run(ctx context.Context) error {
	group, ctx := errgroup.WithContext(ctx)
	var subscriptions []func() (*feed.Subscriber, error)
	follow := func(subtree string, wanted func(chp.Key) bool) func() (*feed.Subscriber, error) {
		subscription := sync.OnceValues(func() (*feed.Subscriber, error) {
			return feed.Subscribe(ctx, w.feed, feed.Options{Subtree: subtree, Handler: func(ctx context.Context, u feed.Update) error {
				if key, ok := chp.ParseKey(u.Key); ok && (!u.Initial || !w.onlyNew) && wanted(key) {
					return w.print(ctx, key, u)
				}
				return nil
			}})
		})
		subscriptions = append(subscriptions, subscription)
		group.Go(func() error {
			sub, err := subscription()
			if err != nil {
				return err
			}
			return sub.Wait()
		})
		return subscription
	}

	if all := func(chp.Key) bool { return true }; w.service == "" {
		follow(feed.Everything, all)
	} else {
		jobs := follow(feed.JobsOf(w.service), all)
		follow(feed.Services, func(key chp.Key) bool { return key.Service == w.service })
		follow(feed.Progress, func(key chp.Key) bool {
			sub, err := jobs()
			return err == nil && sub.Get(feed.JobKey(w.service, key.ID)) != nil
		})
	}
	for _, subscription := range subscriptions {
		if _, err := subscription(); err != nil {
			return group.Wait()
		}
	}
	w.feed.Log.Info("watching the feed")
	return group.Wait()
}

// print gives up when ctx ends, as a write to a pipe that nobody reads never does.
func (w *watcher) print(ctx context.Context, key chp.Key, u feed.Update) error {
	format := watchText
	if w.json {
		format = watchJSON
	}
	line, err := format(time.Now(), key, u)
	if err != nil {
		return fmt.Errorf("the feed's value for %s is not understood: %w", u.Key, err)
	}
	written := make(chan error, 1)
	go func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		_, err := fmt.Fprintln(w.out, line)
		written <- err
	}()
	select {
	case err := <-written:
		return err
	case <-ctx.Done():
		return nil
	}
}

func watchJSON(at time.Time, key chp.Key, u feed.Update) (string, error) {
	value := json.RawMessage(u.Value)
	if key.Kind == chp.ProgressKind && u.Value != nil {
		value, _ = json.Marshal(string(u.Value)) // text always encodes
	}
	line, err := json.Marshal(struct {
		Time    time.Time       `json:"time"`
		Key     string          `json:"key"`
		Value   json.RawMessage `json:"value"`
		Initial bool            `json:"initial,omitzero"`
	}{at.UTC(), u.Key, value, u.Initial})
	return string(line), err
}

func watchText(at time.Time, key chp.Key, u feed.Update) (string, error) {
	var kind, text string
	var err error
	switch id := hex.EncodeToString(key.ID[:]); key.Kind {
	case chp.ServiceKind:
		text, err = watchCounts(u.Value)
		kind, text = "service", key.Service+"  "+text
	case chp.JobKind:
		text, err = watchJob(u.Value)
		kind, text = "job", id+"  "+key.Service+"  "+text
	default:
		kind, text = "progress", id+"  "+string(u.Value)
		if u.Value == nil {
			text += "(gone)"
		}
	}
	return fmt.Sprintf("%s  %-8s  %s", at.Format("15:04:05.000"), kind, terminal.Escape(text)), err
}

func watchCounts(value []byte) (string, error) {
	if value == nil {
		return "no jobs", nil
	}
	var c feed.Counts
	err := json.Unmarshal(value, &c)
	text := fmt.Sprintf("%d scheduled, %d pending, %d running, %d done, %d failed", c.Scheduled, c.Pending, c.Running, c.Done, c.Failed)
	if c.Paused {
		text += ", paused"
	}
	return text, err
}

func watchJob(value []byte) (string, error) {
	if value == nil {
		return "closed", nil
	}
	var job tsp.Status
	err := json.Unmarshal(value, &job)
	text := string(job.State)
	if job.Attempts > 0 {
		text += fmt.Sprintf(", attempt %d", job.Attempts)
	}
	if job.LastError != "" && job.State != tsp.StateDone {
		text += ": " + job.LastError
	}
	return text, err
}
