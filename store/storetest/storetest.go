// Package storetest holds a store.Store to the promises in package store's
// documentation. Every store runs both Run and Model.
package storetest

import (
	"reflect"
	"runtime"
	"strings"
	"testing"

	"github.com/titanic/titanic/store"
)

// Opener opens a store on the same data each time it is called. The suite
// closes one store before it opens the next.
type Opener func(store.Options) (store.Store, error)

// Run checks each promise in a parallel subtest. Each calls empty once, for a
// place with no data in it.
func Run(t *testing.T, empty func(*testing.T) Opener) {
	for _, check := range []func(*subject){
		submitKeepsEveryField, framesAreOpaque, textIsArbitraryBytes, framesBelongToTheCaller,
		keysRepeat, keysMayBeLong, keysCoverBatches, keysRace, ticksAdvance, ticksRace,
		quotaOnJobs, quotaOnBytes, quotaPerService, quotaUnderContention,
		claimsFollowPriorityThenOrder, claimsStopAtMaxBytes, pauseStopsClaims, claimsAreExclusive,
		firstOutcomeStands, staleOutcomesAreIgnored, lateRepliesCount, releaseKeepsThePlace,
		unclaimLeavesNoTrace, retryWithNoDelayIsPending, retryJoinsTheBack, outcomesApplyInOrder, closedStaysClosed, retryNowRevives,
		delaysEnd, delaysKeepThePlace, ttlFailsUnfinishedJobs, expiredJobsRejoinAtTheBack, keepClosesEndedJobs, revivalCancelsKeep,
		importKeepsRecords, importKeepsOrderAndIgnoresLimits,
		listsFilterAndPage, listsSurviveChange, foreignCursorsAreRefused, servicesAreSummed, healthIsReported,
		listenersHearReadyAndEnded, listenersHearChangesInOrder, listenersHearTheClock, listenersStop,
		reopeningKeepsEverything, reopeningCatchesUpWithTheClock, closeFinishesWrites, closedStoresRefuse,
	} {
		name := runtime.FuncForPC(reflect.ValueOf(check).Pointer()).Name()
		t.Run(name[strings.LastIndex(name, ".")+1:], func(t *testing.T) {
			t.Parallel()
			check(newSubject(t, empty(t)))
		})
	}
}
