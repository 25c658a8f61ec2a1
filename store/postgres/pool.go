package postgres

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/titanic/titanic/internal/transport/wake"
)

type poolSize struct {
	least, most    int
	idle, lifetime time.Duration // after which a connection beyond the least is closed
}

// pool lends a session's connections. Unlike the driver's pool, it does not tie a
// caller to an attempt to connect: the caller takes the first connection that is
// free, old or new. So a database that refuses one more, or a pooler that leaves
// it waiting, fails nobody.
type pool struct {
	ctx     context.Context // the session's
	connect func(context.Context) (*pgx.Conn, error)
	size    poolSize
	timing  timing
	log     *slog.Logger
	wanted  wake.Signal
	running sync.WaitGroup // run, and each connection until it has closed

	mu      sync.Mutex
	idle    []*pooledConn // the last used last
	waiters []chan loan   // in order
	open    int           // idle or lent
	limit   int           // size.most, or less after a refusal
}

type pooledConn struct {
	*pgx.Conn
	opened, used time.Time
}

type loan struct {
	conn *pooledConn
	err  error
}

// start begins with one connection. The pool closes them all when its context ends.
func (p *pool) start(first *pgx.Conn) {
	p.wanted, p.limit = wake.New(), p.size.most
	p.add(first)
	p.running.Go(p.run)
}

// with lends a connection for the time of do.
func (p *pool) with(ctx context.Context, do func(*pgx.Conn) error) error {
	const trusted = time.Second // after that, the database may have closed it
	for {
		conn, err := p.acquire(ctx)
		if err != nil {
			return err
		}
		if time.Since(conn.used) < trusted || p.succeeds(conn, `-- ping`) {
			defer p.release(conn)
			return do(conn.Conn)
		}
		p.release(conn)
	}
}

// succeeds runs a quick statement, and closes the connection if that fails.
func (p *pool) succeeds(conn *pooledConn, sql string) bool {
	ctx, cancel := context.WithTimeout(p.ctx, defaultConnectTimeout)
	defer cancel()
	if conn.PgConn().Exec(ctx, sql).Close() != nil {
		_ = conn.Close(ctx)
	}
	return !conn.IsClosed()
}

// acquire's context must end when the pool's does.
func (p *pool) acquire(ctx context.Context) (*pooledConn, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	p.mu.Lock()
	if last := len(p.idle) - 1; last >= 0 {
		conn := p.idle[last]
		p.idle = p.idle[:last]
		p.mu.Unlock()
		return conn, nil
	}
	waiter := make(chan loan, 1)
	p.waiters = append(p.waiters, waiter)
	if p.open < p.limit {
		p.wanted.Send()
	}
	p.mu.Unlock()

	select {
	case given := <-waiter:
		return given.conn, given.err
	case <-ctx.Done():
	}
	p.mu.Lock()
	p.waiters = slices.DeleteFunc(p.waiters, func(other chan loan) bool { return other == waiter })
	p.mu.Unlock()
	if len(waiter) > 0 {
		if given := <-waiter; given.conn != nil {
			p.release(given.conn)
		}
	}
	return nil, ctx.Err()
}

func (p *pool) release(conn *pooledConn) {
	// A transaction is rolled back, not closed, as the database may not give us another connection.
	const noTransaction = 'I'
	usable := !conn.IsClosed() && !conn.PgConn().IsBusy() && (conn.PgConn().TxStatus() == noTransaction || p.succeeds(conn, `ROLLBACK`))
	conn.used = time.Now()
	p.mu.Lock()
	defer p.mu.Unlock()
	old := p.size.lifetime > 0 && conn.used.Sub(conn.opened) > p.size.lifetime && p.open > 1
	switch {
	case !usable || old || p.open > p.limit || p.ctx.Err() != nil:
		p.discard(conn)
		p.wanted.Send()
	case len(p.waiters) > 0:
		p.waiters[0] <- loan{conn: conn}
		p.waiters = p.waiters[1:]
	default:
		p.idle = append(p.idle, conn)
	}
}

func (p *pool) add(conn *pgx.Conn) {
	p.running.Add(1)
	p.mu.Lock()
	p.open++
	p.mu.Unlock()
	p.release(&pooledConn{Conn: conn, opened: time.Now()})
}

// discard needs the lock.
func (p *pool) discard(conn *pooledConn) {
	p.open--
	go func() {
		defer p.running.Done()
		closeConn(conn.Conn)
	}()
}

// closeConn also waits for the driver to cancel a statement that was broken off.
func closeConn(conn *pgx.Conn) {
	_ = conn.Close(context.Background())
	<-conn.PgConn().CleanupDone()
}

// run opens connections, one at a time, while callers wait, and closes the idle ones.
func (p *pool) run() {
	const retryWithNone = 100 * time.Millisecond
	ticker := time.NewTicker(p.timing.interval)
	defer ticker.Stop()
	var noneSince, limitedAt, warnedAt time.Time
	for {
		wantsMore := p.trim(time.Since(limitedAt) > 10*p.timing.interval)
		if p.ctx.Err() != nil {
			p.trim(false) // it may have ended during the first
			return
		}
		if !wantsMore {
			select {
			case <-p.wanted:
			case <-ticker.C:
			case <-p.ctx.Done():
			}
			continue
		}
		conn, err := p.connect(p.ctx)
		if err == nil {
			noneSince = time.Time{}
			p.add(conn)
			continue
		}
		limitedAt = time.Now()
		open := p.lowerLimit(err)
		if p.ctx.Err() == nil && time.Since(warnedAt) > 10*time.Minute {
			warnedAt = limitedAt
			p.log.Warn("PostgreSQL gave no further connection, so calls share those that are open; if it has a limit, raise that or lower pool_max_conns",
				"open", open, "error", err)
		}
		if open > 0 {
			continue
		}
		if noneSince = cmp.Or(noneSince, limitedAt); isPermanent(err) || time.Since(noneSince) > p.timing.renewTimeout {
			p.failWaiters(err)
		}
		sleep(p.ctx, retryWithNone)
	}
}

// trim closes the idle connections that are not needed, and reports whether another is.
func (p *pool) trim(restoreLimit bool) (wantsMore bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if restoreLimit {
		p.limit = p.size.most
	}
	for len(p.idle) > 0 && (p.ctx.Err() != nil || p.open > p.limit || p.open > p.size.least && time.Since(p.idle[0].used) > p.size.idle) {
		p.discard(p.idle[0])
		p.idle = slices.Delete(p.idle, 0, 1)
	}
	return p.open < p.limit && (len(p.waiters) > 0 || p.open < p.size.least)
}

// lowerLimit stops the pool from growing after a failure to connect. If the database
// may be full, it also makes room for another server, which needs two connections to start.
func (p *pool) lowerLimit(failure error) (open int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.limit = max(1, p.open)
	if p.open > 2 && !isPermanent(failure) {
		p.limit = max(2, p.open-2)
	}
	return p.open
}

func (p *pool) failWaiters(err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, waiter := range p.waiters {
		waiter <- loan{err: err}
	}
	p.waiters = nil
}
