// Package docs checks that the manual points only at things that exist, and runs its guides.
package docs

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/titanic/titanic/internal/testing/testkit"
)

var project = os.DirFS("../..")

func read(t *testing.T, name string) string { return testkit.ReadFile(t, "../../"+name) }

func find(pattern, text string) (found []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

func pages(t *testing.T) []string {
	names, err := fs.Glob(project, "docs/*.md")
	if testkit.Must(t, err); len(names) == 0 {
		t.Fatal("there are no pages")
	}
	return append(names, "README.md")
}

// links returns the relative links of a page. Code, such as Define[A, B]("name"), has none.
func links(text string) []string {
	return find(`\]\(([^): ]+)\)`, regexp.MustCompile("(?s)```.*?```|`[^`]*`").ReplaceAllString(text, ""))
}

func anchors(text string) (all []string) {
	punctuation := regexp.MustCompile(`[^a-z0-9 _-]`)
	for _, heading := range find(`(?m)^#+ (.*)$`, regexp.MustCompile("(?s)```.*?```").ReplaceAllString(text, "")) {
		all = append(all, strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(heading), ""), " ", "-"))
	}
	return all
}

func TestTheREADMEListsEveryPage(t *testing.T) {
	_, table, _ := strings.Cut(read(t, "README.md"), "\n## Manual\n")
	for _, page := range pages(t) {
		if page != "README.md" && !slices.Contains(links(table), page) {
			t.Errorf("the README's table lacks %s", page)
		}
	}
}

// The packages install a part of the project, so a link that works there works in the project too.
func TestLinksLeadSomewhereOnceInstalled(t *testing.T) {
	installed := t.TempDir()
	testkit.Run(t, "../../packaging/install-docs.sh", installed)
	for _, page := range pages(t) {
		for _, link := range links(testkit.ReadFile(t, path.Join(installed, page))) {
			file, anchor, _ := strings.Cut(link, "#")
			target := page
			if file != "" {
				target = path.Join(path.Dir(page), file)
			}
			if _, err := fs.Stat(os.DirFS(installed), target); err != nil || anchor != "" && !slices.Contains(anchors(read(t, target)), anchor) {
				t.Errorf("%s links to %s, which does not exist or is not installed", page, link)
			}
		}
	}
}

func TestNamedTestsExist(t *testing.T) {
	var tests []string
	testkit.Must(t, fs.WalkDir(project, ".", func(name string, _ fs.DirEntry, err error) error {
		if name == "bin" || name == "sdk" { // these hold a release's source and npm's packages
			return fs.SkipDir
		}
		if strings.HasSuffix(name, "_test.go") {
			tests = append(tests, find(`(?m)^func (Test\w+)\(`, read(t, name))...)
		}
		return err
	}))
	for _, page := range pages(t) {
		for _, name := range find("`(Test\\w+)`", read(t, page)) {
			if !slices.Contains(tests, name) {
				t.Errorf("%s names %s, which does not exist", page, name)
			}
		}
	}
}
