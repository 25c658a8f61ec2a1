package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/titanic/titanic/curve"
	"github.com/titanic/titanic/internal/cli/terminal"
	"github.com/titanic/titanic/internal/config"
)

func newKeygenCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "keygen [NAME]",
		Short: "Make a CurveZMQ key pair",
		Long: `Writes NAME.key, which is public, and NAME.key_secret, which only you can read,
and prints the public key. NAME may have a directory, and is "titanic" if left
out. No file is overwritten. pyzmq's zmq.auth reads and writes the same files.

CurveZMQ encrypts every ZeroMQ connection and lets in only the keys you list:

  1. Make a pair for the server, and one for each client and worker.
  2. Give the server its secret (--curve-key-file) and the others' public keys:
       --allow-client    may submit jobs, fetch replies and read the feed
       --allow-worker    may serve jobs, but not the titanic.* services
       --allow-operator  may do all: Titanic servers, peer brokers, titanic trace
     Each takes a key, a file of keys or a directory of *.key files, and can be
     repeated. The server's own key has every right.
  3. Give each client and worker its own secret (--curve-key-file) and the
     server's public key (--curve-server-key).

Keys are read at the start, so restart the server after changing them.`,
		Example: `  titanic keygen server; titanic keygen clients/app; titanic keygen workers/one
  titanic serve --curve-key-file server.key_secret --allow-client clients --allow-worker workers
  titanic worker upper --curve-key-file workers/one.key_secret --curve-server-key server.key -- tr a-z A-Z
  titanic submit upper hello --curve-key-file clients/app.key_secret --curve-server-key server.key`,
		GroupID: groupSetup,
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			name := "titanic"
			if len(args) == 1 {
				name = strings.TrimSuffix(strings.TrimSuffix(args[0], config.SecretKeySuffix), config.PublicKeySuffix)
			}
			if _, base := filepath.Split(name); base == "" || base[0] == '.' {
				return usagef("%q does not end in a name for the key; write one such as keys/server", name)
			}
			key, err := writeKeyPair(name)
			if err != nil {
				return err
			}
			fmt.Fprintf(cmd.ErrOrStderr(), "wrote %[1]s%[2]s (public) and %[1]s%[3]s (secret)\n", terminal.Escape(name), config.PublicKeySuffix, config.SecretKeySuffix)
			_, err = fmt.Fprintln(cmd.OutOrStdout(), key)
			return err
		},
	}
}

// writeKeyPair writes both files or neither.
func writeKeyPair(name string) (curve.PublicKey, error) {
	key, err := curve.NewSecretKey()
	if err != nil {
		return curve.PublicKey{}, err
	}
	if err := os.MkdirAll(filepath.Dir(name), 0o755); err != nil {
		return curve.PublicKey{}, err
	}
	public, secret := config.FormatKeyFiles(key)
	if err := createKeyFile(name+config.SecretKeySuffix, secret, 0o600); err != nil {
		return curve.PublicKey{}, err
	}
	if err := createKeyFile(name+config.PublicKeySuffix, public, 0o644); err != nil {
		return curve.PublicKey{}, errors.Join(err, os.Remove(name+config.SecretKeySuffix))
	}
	return key.Public(), nil
}

func createKeyFile(name, text string, mode fs.FileMode) error {
	file, err := os.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("%s exists, and a key is never overwritten; choose another name, or remove the file", name)
	} else if err != nil {
		return err
	}
	_, err = file.WriteString(text)
	if err = errors.Join(err, file.Sync(), file.Close()); err != nil {
		return errors.Join(err, os.Remove(name))
	}
	return nil
}
