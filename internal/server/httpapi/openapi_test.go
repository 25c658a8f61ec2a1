package httpapi

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/getkin/kin-openapi/openapi3"
	"github.com/getkin/kin-openapi/openapi3filter"
	"github.com/getkin/kin-openapi/routers"
	"github.com/google/uuid"

	"github.com/titanic/titanic/internal/server/live"
	"github.com/titanic/titanic/internal/testing/testkit"
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/internal/wire/api"
)

var specification = sync.OnceValue(func() *openapi3.T {
	spec, err := openapi3.NewLoader().LoadFromFile("openapi.yaml")
	if err != nil {
		panic(err)
	}
	return spec
})

// findOperation returns nil for a request that the file does not describe.
func findOperation(request *http.Request) *openapi3filter.RequestValidationInput {
	spec, segments := specification(), strings.Split(request.URL.Path, "/")
	for path, item := range spec.Paths.Map() {
		values := map[string]string{}
		matches := slices.EqualFunc(strings.Split(path, "/"), segments, func(pattern, segment string) bool {
			if name, ok := strings.CutPrefix(pattern, "{"); ok {
				values[strings.TrimSuffix(name, "}")], pattern = segment, segment
			}
			return pattern == segment
		})
		if operation := item.Operations()[request.Method]; matches && operation != nil {
			return &openapi3filter.RequestValidationInput{
				Request: request, PathParams: values,
				Route: &routers.Route{Spec: spec, Path: path, PathItem: item, Method: request.Method, Operation: operation},
				Options: &openapi3filter.Options{
					IncludeResponseStatus: true, SkipSettingDefaults: true, AuthenticationFunc: openapi3filter.NoopAuthenticationFunc,
				},
			}
		}
	}
	return nil
}

// conform checks a response, and a request that succeeded, against openapi.yaml.
func (f *fixture) conform(request *http.Request, a answer) error {
	input := findOperation(request)
	if input == nil {
		return nil
	}
	output := &openapi3filter.ResponseValidationInput{RequestValidationInput: input, Status: a.status, Header: a.header, Options: input.Options}
	if err := openapi3filter.ValidateResponse(request.Context(), output.SetBodyBytes(a.body)); err != nil || a.status >= 300 {
		return err
	}
	f.served.Store(input.Route.Operation.OperationID, true)
	err := openapi3filter.ValidateRequest(request.Context(), input)
	if content := input.Route.Operation.Responses.Status(a.status).Value.Content["application/json"]; content != nil {
		var value any
		err = errors.Join(err, json.Unmarshal(a.body, &value))
		err = errors.Join(err, undescribed(content.Schema.Value, value))
	}
	return err
}

// undescribed finds a field that the schema lacks. The file itself must allow
// such fields, so that responses can grow.
func undescribed(schema *openapi3.Schema, value any) (err error) {
	switch value := value.(type) {
	case []any:
		for _, item := range value {
			err = errors.Join(err, undescribed(schema.Items.Value, item))
		}
	case map[string]any:
		if schema.AdditionalProperties.Schema != nil {
			return nil
		}
		properties := propertiesOf(schema)
		for name, field := range value {
			if properties[name] == nil {
				return fmt.Errorf("openapi.yaml lacks the field %q", name)
			}
			err = errors.Join(err, undescribed(properties[name].Value, field))
		}
	}
	return err
}

func propertiesOf(schema *openapi3.Schema) openapi3.Schemas {
	properties := openapi3.Schemas{}
	maps.Copy(properties, schema.Properties)
	for _, part := range schema.AllOf {
		maps.Copy(properties, propertiesOf(part.Value))
	}
	return properties
}

func describedRights(operation *openapi3.Operation) rights {
	if operation.Security == nil {
		return operator
	}
	for _, schemes := range *operation.Security {
		for name, needed := range map[string]rights{"clientToken": client, "workerToken": worker} {
			if _, ok := schemes[name]; ok {
				return needed
			}
		}
	}
	return public
}

// A field that no test's answer happens to have must be described too.
func TestOpenAPIHasEveryFieldAndOption(t *testing.T) {
	schemas := specification().Components.Schemas
	var compare func(reflect.Type, *openapi3.Schema)
	compare = func(message reflect.Type, schema *openapi3.Schema) {
		for message.Kind() == reflect.Pointer || message.Kind() == reflect.Slice && schema.Items != nil {
			if message.Kind() == reflect.Slice {
				schema = schema.Items.Value
			}
			message = message.Elem()
		}
		properties := propertiesOf(schema)
		if message.Kind() != reflect.Struct || len(properties) == 0 {
			return
		}
		var names []string
		for _, field := range reflect.VisibleFields(message) {
			if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); name != "" {
				if names = append(names, name); properties[name] != nil {
					compare(field.Type, properties[name].Value)
				}
			}
		}
		testkit.Same(t, slices.Sorted(maps.Keys(properties)), slices.Sorted(slices.Values(names)))
	}
	for name, message := range map[string]reflect.Type{
		"Failures": reflect.TypeFor[api.Failures](), "Detail": reflect.TypeFor[api.Detail](), "Result": reflect.TypeFor[api.Result](), "Status": reflect.TypeFor[api.Status](),
		"Workers": reflect.TypeFor[api.WorkerList](), "Receipts": reflect.TypeFor[api.Receipts](), "Throughput": reflect.TypeFor[api.Throughput](),
		"Graph": reflect.TypeFor[api.Graph](), "PeriodicList": reflect.TypeFor[api.PeriodicList](),
	} {
		compare(message, schemas[name].Value)
	}

	options := slices.Sorted(maps.Keys(schemas["Options"].Value.Properties))
	testkit.Same(t, slices.Sorted(strings.FieldsSeq(optionParameters)), options)
	testkit.Same(t, len(options), reflect.TypeFor[wire.Options]().NumField())
	for _, name := range options {
		testkit.Must(t, new(wire.Options).UnmarshalJSON(fmt.Appendf(nil, "{%q: null}", name)))
	}
}

func TestOpenAPIMatchesTheRoutes(t *testing.T) {
	f := start(t)
	spec, err := openapi3.NewLoader().LoadFromData(f.ask("GET /api/v1/openapi.yaml", "").want(200).body)
	testkit.Must(t, err)
	testkit.Must(t, spec.Validate(t.Context()))

	var described, routed []string
	for path, item := range spec.Paths.Map() {
		for method, operation := range item.Operations() {
			var parameters []string
			for _, parameter := range operation.Parameters {
				if parameter.Value.In == "query" {
					parameters = append(parameters, parameter.Value.Name)
				}
			}
			described = append(described, fmt.Sprint(method, " ", path, parameters, describedRights(operation)))
		}
	}
	for _, r := range f.server.routes() {
		routed = append(routed, fmt.Sprint(r.method, " ", r.path, strings.Fields(r.parameters), r.needs))
	}
	testkit.Same(t, slices.Sorted(slices.Values(routed)), slices.Sorted(slices.Values(described)))

	codes := spec.Components.Schemas["Error"].Value.Properties["code"].Value.Enum
	for code := range statusOfCode {
		if !slices.Contains(codes, any(string(code))) {
			t.Errorf("the code %q is not described", code)
		}
	}
}

func TestEveryOperationAnswersAsDescribed(t *testing.T) {
	f := start(t, func(c *Config) { c.Progress = func(uuid.UUID) string { return "half way" } })
	state := reachedState()
	state.Broker = &live.Broker{Star: "active"}
	f.state.Store(state)
	job := f.ask("POST /api/v1/jobs?wait=1ms", `{"service": "a", "frames": ["x", {"base64": "AA=="}], "options":
		{"key": "k", "timeout": "1m", "max_attempts": 3, "ttl": "1h", "keep": "1h", "envelope": true}}`).want(201).header.Get("Location")
	f.ask("GET /api/v1/jobs?limit=1", "").want(200, "expires_at")
	f.settle("a", failure)
	f.ask("POST "+job+"/retry", "").want(200)
	f.settle("a", succeed("text", "\xff", strings.Repeat("long", previewBytes)))
	f.ask("GET "+job, "").want(200, `"progress":"half way"`, "truncated")
	f.raw("?service=b", "x").want(201)
	f.ask("POST /api/v1/batch", `{"submissions": [{"service": "b", "frames": ["x"]}]}`).want(200)
	f.ask("POST /api/v1/flows", `{"jobs": [{"service": "b", "frames": ["x"]}]}`).want(201)
	f.ask("POST /api/v1/wait", selection(uuid.Max)).want(200)
	f.ask("POST /api/v1/work", `{"worker": "w"}`).want(200)
	for _, line := range []string{
		"GET /healthz", "GET /readyz", "GET /metrics", "GET /api/v1/openapi.yaml", "POST /api/v1/services/pause?service=a",
		"GET /api/v1/status", "POST /api/v1/services/resume?service=a", "GET /api/v1/throughput",
		"POST /api/v1/periodic/run?name=hourly", "GET /api/v1/periodic", "GET " + job + "/graph",
		"GET /api/v1/failures", "GET /api/v1/workers", "GET " + job + "/status", "GET " + job + "/raw", "POST " + job + "/cancel", "POST /api/v1/bulk/cancel?state=pending",
		"GET " + job + "/reply", "GET " + job + "/frames/reply/1", "POST /api/v1/bulk/retry?state=failed", "POST /api/v1/bulk/close?state=done",
	} {
		f.ask(line, "").want(200)
	}
	f.ask("DELETE "+job, "").want(204)

	for _, item := range specification().Paths.Map() {
		for _, operation := range item.Operations() {
			if _, ok := f.served.Load(operation.OperationID); !ok {
				t.Errorf("%s was not tried", operation.OperationID)
			}
		}
	}
}

func TestTheCheckRefusesWrongResponses(t *testing.T) {
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, "/api/v1/jobs", nil)
	testkit.Must(t, err)
	for body, valid := range map[string]bool{`{"jobs": []}`: true, `{"jobs": null}`: false, `{"jobs": [{}]}`: false, `{"jobs": [], "new": 1}`: false} {
		err := new(fixture).conform(request, answer{status: 200, header: http.Header{"Content-Type": {"application/json"}}, body: []byte(body)})
		if (err == nil) != valid {
			t.Errorf("%s: %v", body, err)
		}
	}
}
