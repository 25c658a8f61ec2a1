package main

import (
	"testing"

	"github.com/titanic/titanic/internal/bintest"
)

func TestMain(m *testing.M) { bintest.Main(m) }
