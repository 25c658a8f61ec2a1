package main

import (
	"testing"

	"github.com/titanic/titanic/internal/testing/bintest"
)

func TestMain(m *testing.M) { bintest.Main(m) }
