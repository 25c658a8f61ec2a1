package routing

import "github.com/titanic/titanic/curve"

// KeysTowards returns the keys for connecting to another broker. A secured
// broker never does that in the clear: given none, it expects its own key there.
func (c Config) KeysTowards(given *curve.Client) *curve.Client {
	if given != nil || c.Curve == nil {
		return given
	}
	return &curve.Client{Secret: c.Curve.Secret, Server: c.Curve.Secret.Public()}
}
