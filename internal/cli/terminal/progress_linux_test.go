package terminal

import (
	"io"
	"os"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/titanic/titanic/internal/testing/testkit"
)

func TestProgressDrawsAndClearsOnATerminal(t *testing.T) {
	screen, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	testkit.Must(t, err)
	defer func() { _ = screen.Close() }()
	testkit.Must(t, unix.IoctlSetPointerInt(int(screen.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(screen.Fd()), unix.TIOCGPTN)
	testkit.Must(t, err)
	tty, err := os.OpenFile("/dev/pts/"+strconv.Itoa(number), os.O_RDWR|unix.O_NOCTTY, 0)
	testkit.Must(t, err)

	bar := NewProgress(tty, "copying \a", 10, Items)
	bar.Set(5, 20)
	bar.Clear()
	testkit.Must(t, tty.Close())
	shown, _ := io.ReadAll(screen) // ends with EIO, as the terminal is closed
	if text := string(shown); !strings.Contains(text, `copying \a`) || !strings.Contains(text, "0/10") || !strings.HasSuffix(text, "\r\x1b[K") {
		t.Errorf("the terminal got %q", text)
	}
}
