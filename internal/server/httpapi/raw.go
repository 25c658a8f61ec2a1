package httpapi

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
	"github.com/titanic/titanic/store"
)

// optionParameters are the options, as a raw submission's query gives them.
const optionParameters = "key delay run_at priority timeout max_attempts ttl keep envelope time_limit " +
	"after when inputs group ordered coalesce gather meta"

// queryOptions reads options by way of their JSON, so that the rules and the errors are the same.
func queryOptions(query url.Values) (options wire.Options, err error) {
	object := map[string]json.RawMessage{}
	for name := range strings.FieldsSeq(optionParameters) {
		texts := query[name]
		if texts == nil {
			continue
		}
		if !utf8.ValidString(strings.Join(texts, " ")) { // encoding/json would alter it
			return options, invalid("option %q must be UTF-8 text", name)
		}
		if object[name], err = optionJSON(name, texts); err != nil {
			return options, err
		}
	}
	text, err := json.Marshal(object)
	if err == nil {
		err = options.UnmarshalJSON(text)
	}
	if err != nil {
		return options, invalid("%v", err)
	}
	return options, nil
}

// optionJSON is an option's value. Only after and meta may have several texts.
func optionJSON(name string, texts []string) (json.RawMessage, error) {
	switch name {
	case "priority", "max_attempts", "envelope", "inputs", "ordered", "gather":
		if texts[0] != "null" && json.Valid([]byte(texts[0])) {
			return json.RawMessage(texts[0]), nil
		}
	case "after":
		return json.Marshal(strings.Split(strings.Join(texts, ","), ","))
	case "meta":
		pairs, ok := metaPairs(texts)
		if !ok {
			return nil, invalid(`option "meta" must be NAME:VALUE, once for each name`)
		}
		return json.Marshal(pairs)
	}
	return json.Marshal(texts[0])
}

// submitRaw stores the request's body, whatever its type, as a job of one frame.
func (s *Server) submitRaw(c *call) error {
	waitLimit, err := c.waitLimit()
	if err != nil {
		return err
	}
	options, err := queryOptions(c.query)
	if err != nil {
		return err
	}
	body, release, err := c.body(s.rawBodies)
	if err != nil {
		return err
	}
	job, err := s.accept(c, c.query.Get("service"), options, [][]byte{body})
	release()
	switch {
	case err != nil:
		return err
	case c.query.Has("wait"):
		return s.answerRaw(c, job.ID, waitLimit)
	}
	return s.answerAccepted(c, job, 0)
}

func (s *Server) rawReply(c *call, id uuid.UUID) error {
	waitLimit, err := c.waitLimit()
	if err != nil {
		return err
	}
	return s.answerRaw(c, id, waitLimit)
}

// answerRaw succeeds only with the reply, so that `curl -f -o FILE` saves nothing else as one.
func (s *Server) answerRaw(c *call, id uuid.UUID, waitLimit time.Duration) error {
	return s.withResult(c, id, waitLimit, func(job store.Job, reply [][]byte) error {
		switch job.State {
		case store.Done:
			c.w.Header().Set("Titanic-Frames", strconv.Itoa(len(reply)))
			return c.download(fmt.Sprintf("%s-reply.bin", wire.ID(id)), reply...)
		case store.Failed:
			return refuse(wire.CodeFailed, "%s", job.LastError)
		}
		return refuse(api.CodeConflict, "the job is stored and %s, with no reply yet; wait for it at %s/raw?wait=60s", job.State, jobPath(id))
	})
}

// download sends frames, joined, so that no browser renders or runs them.
func (c *call) download(filename string, frames ...[]byte) error {
	c.w.Header().Set("Content-Disposition", `attachment; filename="`+filename+`"`)
	c.w.Header().Set("Content-Security-Policy", "default-src 'none'; sandbox")
	return c.send(http.StatusOK, "application/octet-stream", frames...)
}
