package routing

import "github.com/titanic/titanic/curve"

// OperatorsOnly secures a socket that only operators' keys may join. It is nil
// without CurveZMQ.
func (c Config) OperatorsOnly() *curve.Server {
	if c.Curve == nil {
		return nil
	}
	return &curve.Server{Secret: c.Curve.Secret, Operators: c.Curve.Operators}
}

// KeysTowards returns the keys for connecting to another broker. A secured
// broker never does that in the clear: given none, it expects its own key there.
func (c Config) KeysTowards(given *curve.Client) *curve.Client {
	if given != nil || c.Curve == nil {
		return given
	}
	return &curve.Client{Secret: c.Curve.Secret, Server: c.Curve.Secret.Public()}
}
