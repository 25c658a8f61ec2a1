package store_test

import (
	"testing"

	"github.com/titanic/titanic/store"
	"github.com/titanic/titanic/store/storetest"
)

func emptyPlace(t *testing.T) storetest.Opener {
	dir := t.TempDir()
	return func(options store.Options) (store.Store, error) { return store.Open(t.Context(), dir, options) }
}

func TestSuite(t *testing.T) { storetest.Run(t, emptyPlace) }

func TestModel(t *testing.T) { storetest.Model(t, emptyPlace) }
