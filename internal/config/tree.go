package config

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"go.yaml.in/yaml/v3"

	"github.com/titanic/titanic/internal/wire"
)

// node is part of a file in any of the formats. Viper's own reading would fold
// the case of keys, split them at dots, hide keys given twice, and turn text
// such as 007 into numbers.
type node struct {
	shape    shape
	key      string // if the parent is a mapping
	line     int    // zero if unknown
	text     string
	children []node
}

type shape int

const (
	null shape = iota
	scalar
	list
	mapping
)

// Files have up to six levels. The bounds stop YAML aliases that loop or multiply.
const (
	maxDepth = 16
	maxNodes = 1 << 20
)

var (
	errTooDeep = errors.New("it is nested too deeply")
	tomlStart  = regexp.MustCompile(`^(\s*#.*\n)*\s*(\[|[\w"'.-]+\s*=)`)
)

// parseTree picks the format by the file's extension, or else by its start.
func parseTree(name, text string) (node, error) {
	if strings.TrimSpace(text) == "" {
		return node{}, nil
	}
	switch extension := strings.ToLower(filepath.Ext(name)); {
	case extension == ".yaml", extension == ".yml":
		return parseYAML(text)
	case extension == ".json", extension != ".toml" && strings.TrimSpace(text)[0] == '{':
		return parseJSON(text)
	case extension == ".toml", tomlStart.MatchString(text):
		return parseTOML(text)
	}
	return parseYAML(text)
}

func parseYAML(text string) (node, error) {
	var tree node
	for decoder := yaml.NewDecoder(strings.NewReader(text)); ; {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return tree, nil
		} else if err != nil {
			return node{}, fmt.Errorf("%w (indent with spaces, and quote values that start with a sign such as * or @)", err)
		}
		budget := maxNodes
		next, err := fromYAML(document.Content[0], 0, &budget)
		switch {
		case err != nil:
			return node{}, err
		case tree.shape == null:
			tree = next
		case next.shape != null:
			return node{}, fmt.Errorf(`line %d starts a second document; remove the "---"`, document.Line)
		}
	}
}

func fromYAML(y *yaml.Node, depth int, budget *int) (node, error) {
	if *budget--; depth > maxDepth || *budget < 0 {
		return node{}, errTooDeep
	}
	n := node{line: y.Line}
	switch {
	case y.Kind == yaml.AliasNode:
		return fromYAML(y.Alias, depth+1, budget)
	case y.Style&yaml.TaggedStyle != 0 && y.Tag != "!!str":
		// Otherwise a Z85 key or a token that starts with "!" would be read as empty.
		return node{}, fmt.Errorf(`line %d: a value starts with "!"; put it in quotes`, y.Line)
	case y.Kind == yaml.ScalarNode && y.Value == "" && y.Anchor != "":
		return node{}, fmt.Errorf(`line %d: a value starts with "&"; put it in quotes`, y.Line)
	case y.Kind == yaml.ScalarNode:
		if y.Tag != "!!null" {
			n.shape, n.text = scalar, y.Value
		}
		return n, nil
	}
	for _, content := range y.Content {
		child, err := fromYAML(content, depth+1, budget)
		if err != nil {
			return node{}, err
		}
		n.children = append(n.children, child)
	}
	if n.shape = list; y.Kind == yaml.MappingNode {
		n.shape, n.children = mapping, pairYAML(y.Content, n.children)
	}
	return n, nil
}

// pairYAML joins alternating keys and values, and resolves "<<".
func pairYAML(content []*yaml.Node, parsed []node) []node {
	var own, merged []node
	for i := 0; i+1 < len(content); i += 2 {
		switch child := parsed[i+1]; {
		case content[i].Tag == "!!merge" && child.shape == mapping:
			merged = append(merged, child.children...)
		case content[i].Tag == "!!merge" && child.shape == list:
			for _, source := range child.children {
				merged = append(merged, source.children...)
			}
		default:
			child.key, child.line = content[i].Value, content[i].Line
			own = append(own, child)
		}
	}
	for _, child := range merged {
		if !slices.ContainsFunc(own, func(n node) bool { return n.key == child.key }) {
			own = append(own, child)
		}
	}
	return own
}

func parseJSON(text string) (node, error) {
	if syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal([]byte(text), new(json.RawMessage))); ok {
		return node{}, fmt.Errorf("json: line %d: %w", 1+strings.Count(text[:max(syntax.Offset-1, 0)], "\n"), syntax)
	}
	reader := jsonReader{decoder: json.NewDecoder(strings.NewReader(text)), text: text, line: 1}
	reader.decoder.UseNumber()
	return reader.read(0)
}

type jsonReader struct {
	decoder *json.Decoder
	text    string
	offset  int64 // up to which lines are counted
	line    int
}

func (r *jsonReader) read(depth int) (node, error) {
	token, err := r.decoder.Token()
	if err != nil {
		return node{}, err
	}
	written := r.text[r.offset:r.decoder.InputOffset()]
	r.line += strings.Count(written, "\n")
	if text, _ := token.(string); strings.ContainsRune(text, utf8.RuneError) {
		if _, whole := wire.DecodeText([]byte(strings.TrimLeft(written, " \t\n,:"))); !whole {
			return node{}, fmt.Errorf(`json: line %d: a \u escape is half of a surrogate pair`, r.line)
		}
	}
	r.offset = r.decoder.InputOffset()
	n := node{line: r.line, shape: list}
	switch {
	case depth > maxDepth:
		return node{}, errTooDeep
	case token == nil:
		return node{line: r.line}, nil
	case token == json.Delim('{'):
		n.shape = mapping
	case token != json.Delim('['):
		return node{line: r.line, shape: scalar, text: fmt.Sprint(token)}, nil
	}
	for r.decoder.More() {
		var key node
		if n.shape == mapping {
			if key, err = r.read(depth); err != nil {
				return node{}, err
			}
		}
		child, err := r.read(depth + 1)
		if err != nil {
			return node{}, err
		}
		child.key = key.text
		n.children = append(n.children, child)
	}
	_, err = r.decoder.Token()
	return n, err
}

func parseTOML(text string) (node, error) {
	var document map[string]any
	err := toml.Unmarshal([]byte(text), &document)
	if syntax, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := syntax.Position()
		return node{}, fmt.Errorf(`line %d: %w (put durations, sizes and other text in quotes, as in "30s")`, line, err)
	}
	return fromTOML(document), err
}

func fromTOML(decoded any) node {
	var n node
	switch v := decoded.(type) {
	case map[string]any:
		n.shape = mapping
		for _, key := range slices.Sorted(maps.Keys(v)) {
			child := fromTOML(v[key])
			child.key = key
			n.children = append(n.children, child)
		}
	case []any:
		n.shape = list
		for _, item := range v {
			n.children = append(n.children, fromTOML(item))
		}
	case float64:
		n.shape, n.text = scalar, strconv.FormatFloat(v, 'f', -1, 64)
	default:
		n.shape, n.text = scalar, fmt.Sprint(v)
	}
	return n
}
