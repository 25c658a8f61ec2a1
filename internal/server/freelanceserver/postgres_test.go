package freelanceserver_test

import (
	"context"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/titanic/titanic/internal/config"
	"github.com/titanic/titanic/internal/testing/pgtest"
	"github.com/titanic/titanic/internal/testing/servertest"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/mdpworker"
	"github.com/titanic/titanic/store"
	"github.com/titanic/titanic/store/postgres"
	"github.com/titanic/titanic/tsp"
)

func TestClientOutlivesOneOfTwoServers(t *testing.T) {
	cluster := pgtest.New(t)
	for name, strategy := range map[string]tsp.Strategy{"live": tsp.UseLive, "in turn": tsp.TryInTurn, "all": tsp.AskAll} {
		t.Run(name, func(t *testing.T) {
			ctx := testkit.Context(t)
			database := cluster.Database(t)
			share := func(s *config.Settings) { s.Postgres, s.Freelance = database, []string{testkit.AnyPort} }
			first, second := servertest.Start(t, share), servertest.Start(t, share)
			client, err := tsp.NewClient(tsp.Config{Servers: []string{first.Freelance, second.Freelance}, Strategy: strategy})
			testkit.Must(t, err)
			defer func() { testkit.Must(t, client.Close()) }()

			const callers, each = 8, 10
			var submitted atomic.Int64
			var calls errgroup.Group
			for caller := range callers {
				calls.Go(func() error {
					var ids [each]tsp.ID
					for i := range ids {
						var err error
						if ids[i], err = client.Submit(ctx, "echo", []byte{byte(caller), byte(i)}); err != nil {
							return err
						}
						submitted.Add(1)
					}
					for i, id := range ids {
						reply, err := client.Wait(ctx, id)
						if err != nil {
							return err
						}
						testkit.Same(t, reply, [][]byte{{byte(caller), byte(i)}})
					}
					return nil
				})
			}
			testkit.Until(t, "submitting is under way", func() bool { return submitted.Load() >= callers })
			first.Stop()

			second.Work("echo", func(_ context.Context, r *mdpworker.Request) ([][]byte, error) { return r.Body, nil })
			testkit.Must(t, calls.Wait())

			jobs, err := postgres.Open(ctx, database, store.Options{})
			testkit.Must(t, err)
			defer func() { testkit.Must(t, jobs.Close()) }()
			if services, err := jobs.Services(ctx); err != nil || len(services) != 1 || services[0].Counts != (store.Counts{Done: callers * each}) {
				t.Errorf("the database holds %+v, %v", services, err)
			}
		})
	}
}
