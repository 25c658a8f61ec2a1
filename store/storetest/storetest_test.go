package storetest_test

import (
	"testing"

	"github.com/titanic/titanic/store"
	"github.com/titanic/titanic/store/storetest"
)

func TestAStoreWithOnlyThePublicMethodsPasses(t *testing.T) {
	empty := func(t *testing.T) storetest.Opener {
		dir := t.TempDir()
		return func(options store.Options) (store.Store, error) {
			opened, err := store.Open(t.Context(), dir, options)
			return struct{ store.Store }{opened}, err
		}
	}
	storetest.Run(t, empty)
	storetest.Model(t, empty)
}
