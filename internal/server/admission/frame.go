package admission

import (
	"github.com/titanic/titanic/internal/wire"
	"github.com/titanic/titanic/store"
)

// AdmitFrame is Admit for one job whose options are still a frame.
func (r Rules) AdmitFrame(service string, frame []byte, body [][]byte) (store.Submission, error) {
	var options wire.Options
	if err := options.UnmarshalJSON(frame); err != nil {
		return store.Submission{}, Invalid(err.Error())
	}
	return r.Admit(service, options, body)
}
