// Apidiff prints how the Go module in NEW breaks programs written for the one
// in OLD, and exits 1 if it does. It is a module of its own, so that the
// product does not depend on golang.org/x/exp.
//
//	apidiff OLD NEW
package main

import (
	"encoding/json"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/exp/apidiff"
)

func main() {
	if log.SetFlags(0); len(os.Args) != 3 {
		log.Fatal("usage: apidiff OLD NEW")
	}
	old, tree := load(os.Args[1]), load(os.Args[2])
	// Programs go first, since compareAPI renames types.
	breaks := slices.Concat(comparePrograms(old, tree), compareAPI(old, tree))
	if len(breaks) > 0 {
		log.Fatal(strings.Join(breaks, "\n"))
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

type module struct {
	public   map[string]*types.Package
	internal []*types.TypeName
	programs [][]string // the files of each command and external test
	exports  types.Importer
}

func isInternal(path string) bool { return strings.Contains(path+"/", "/internal/") }

func load(dir string) *module {
	m, files := &module{public: map[string]*types.Package{}}, map[string]string{}
	m.exports = importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(files[path]) })
	list := exec.Command("go", "list", "-buildvcs=false", "-export", "-deps", "-json", "./...")
	list.Dir, list.Stderr = dir, os.Stderr
	for decoder := json.NewDecoder(strings.NewReader(string(must(list.Output())))); decoder.More(); {
		var listed struct {
			ImportPath, Name, Dir, Export string
			DepOnly                       bool
			GoFiles, XTestGoFiles         []string
		}
		if err := decoder.Decode(&listed); err != nil {
			log.Fatal(err)
		}
		if files[listed.ImportPath] = listed.Export; listed.DepOnly {
			continue
		}
		m.addProgram(listed.Dir, listed.XTestGoFiles)
		switch {
		case len(listed.GoFiles) == 0:
		case listed.Name == "main":
			m.addProgram(listed.Dir, listed.GoFiles)
		case isInternal(listed.ImportPath):
			m.internal = append(m.internal, definedTypes(must(m.exports.Import(listed.ImportPath)))...)
		default:
			m.public[listed.ImportPath] = must(m.exports.Import(listed.ImportPath))
		}
	}
	return m
}

func (m *module) addProgram(dir string, files []string) {
	for i, name := range files {
		files[i] = filepath.Join(dir, name)
	}
	m.programs = append(m.programs, files)
}

// Import offers what a user's program may import. The type checker accepts
// any use of a package that it was refused.
func (m *module) Import(path string) (*types.Package, error) {
	if isInternal(path) {
		return nil, os.ErrPermission
	}
	return m.exports.Import(path)
}

// comparePrograms type-checks the old commands, examples and external tests
// against both modules, and returns the errors that only the new one causes.
func comparePrograms(old, tree *module) (breaks []string) {
	positions := token.NewFileSet()
	for _, names := range old.programs {
		var files []*ast.File
		for _, name := range names {
			files = append(files, must(parser.ParseFile(positions, name, nil, 0)))
		}
		known := map[token.Pos]bool{}
		for _, m := range []*module{old, tree} {
			config := types.Config{Importer: m, Error: func(err error) {
				if problem := err.(types.Error); m == old { //nolint:errorlint // go/types promises this type
					known[problem.Pos] = true
				} else if !known[problem.Pos] && !strings.HasPrefix(problem.Msg, "could not import") {
					breaks = append(breaks, err.Error())
				}
			}}
			_, _ = config.Check("program", positions, files, nil) // Error has seen them all
		}
	}
	return breaks
}

// loopType matches the internal types of the socket loop, its links and its
// waiters, as compareAPI names them.
var loopType = regexp.MustCompile(`\b_(socket|link|waiters)_`)

// unusable reports whether a change is to such a type, or to a function or
// method whose signature has one. No program outside the module can make them.
func unusable(pkg *types.Package, change string) bool {
	subject, _, _ := strings.Cut(change, ": ")
	name, method, isMember := strings.Cut(strings.NewReplacer("(*", "", ")", "").Replace(subject), ".")
	object := pkg.Scope().Lookup(name)
	if object != nil && isMember {
		object, _, _ = types.LookupFieldOrMethod(object.Type(), true, pkg, method)
	}
	function, ok := object.(*types.Func)
	return loopType.MatchString(subject) || ok && loopType.MatchString(function.Type().String())
}

// compareAPI renames types to work round apidiff, which identifies a type by
// package and name, and looks only into those of the package that it compares.
func compareAPI(old, tree *module) (breaks []string) {
	hidden, pairs := map[*types.TypeName]string{}, pairTypes(old, tree)
	for _, name := range slices.Concat(old.internal, tree.internal) {
		hidden[name] = "_" + name.Pkg().Name() + "_" + name.Name()
	}
	for path, before := range old.public {
		after := tree.public[path]
		if after == nil {
			breaks = append(breaks, path+": package removed")
			continue
		}
		// An internal type that the API exposes counts as an unexported one:
		// it may move and change its name, but keeps its fields and methods.
		for m, into := range map[*module]*types.Package{old: before, tree: after} {
			for _, name := range m.internal {
				rename(name, into, hidden[name])
			}
		}
		// A type behind an alias takes its released name. If it stands for
		// several types, they all take one name, by preference from this package.
		for _, p := range pairs {
			if p.path == path || !slices.ContainsFunc(pairs, func(q pair) bool { return q.now == p.now && q.path == path }) {
				rename(p.now, tree.public[p.path], p.name)
			}
		}
		for _, p := range pairs {
			rename(p.released, old.public[p.now.Pkg().Path()], p.now.Name())
		}
		for _, change := range apidiff.Changes(before, after).Changes {
			if !change.Compatible && !unusable(before, change.Message) {
				breaks = append(breaks, path+": "+change.Message)
			}
		}
	}
	slices.Sort(breaks)
	return breaks
}

// pair is a released type and the type that its name now stands for.
type pair struct {
	path, name    string
	released, now *types.TypeName
}

func pairTypes(old, tree *module) (pairs []pair) {
	for path, after := range tree.public {
		if old.public[path] == nil {
			continue
		}
		for _, released := range definedTypes(old.public[path]) {
			if name, ok := after.Scope().Lookup(released.Name()).(*types.TypeName); ok && name.Exported() {
				if now, ok := types.Unalias(name.Type()).(*types.Named); ok && now.Obj().Pkg() != nil {
					pairs = append(pairs, pair{path, name.Name(), released, now.Obj()})
				}
			}
		}
	}
	return pairs
}

func rename(name *types.TypeName, into *types.Package, to string) {
	*name = *types.NewTypeName(name.Pos(), into, to, name.Type())
}

func definedTypes(pkg *types.Package) (names []*types.TypeName) {
	for _, id := range pkg.Scope().Names() {
		if name, ok := pkg.Scope().Lookup(id).(*types.TypeName); ok && !name.IsAlias() {
			names = append(names, name)
		}
	}
	return names
}
