// Package storetest holds a store.Store to the promises in package store's
// documentation. Every store runs both Run and Model.
//
// Titanic's own stores have more methods, for leases and flows. Both check those
// where they find them, and hold any other store to store.Store alone.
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
		delaysEnd, servicesTimersTakeTurns, delaysKeepThePlace, ttlFailsUnfinishedJobs, expiredJobsRejoinAtTheBack, keepClosesEndedJobs, revivalCancelsKeep,
		importKeepsRecords, importKeepsOrderAndIgnoresLimits,
		listsFilterAndPage, listsSurviveChange, foreignCursorsAreRefused, servicesAreSummed, healthIsReported,
		listenersHearReadyAndEnded, listenersHearChangesInOrder, listenersHearTheClock, listenersStop,
		reopeningKeepsEverything, reopeningCatchesUpWithTheClock, closeFinishesWrites, closedStoresRefuse,
	} {
		run(t, empty, check, false)
	}
	for _, check := range []func(*subject){
		tokensFenceWhereAttemptsCannot, leasesOutliveTheStore, onlyOwnerlessLeasesRunOut, jobsThatKillTheServerLetOthersGoAhead,
		aWaitAtABrokerIsNoPartOfTheAttempt, aCrashSpendsNoAttemptOfAJobThatWaitedAtABroker,
		snoozesSpendNoAttempt, checkpointsReachLaterAttempts, cancelsFailWhatHasNotEnded, cancelsRaceWithRepliesAndClaims,
		lateSuccessesReviveOnlyExhaustedJobs, historyKeepsTheLastTen, longReasonsKeepBothEnds, importKeepsThePast, valuesAreKept,
		noJobWaitsForAParentThatCannotSucceed, expiryReachesParentsAndChildren, retentionKeepsWhatAFlowNeeds, anEmptyFanOutWaitsForNothing,
		repeatedRunsCountOnceForACallback, parentsRaceWithTheirChildren, wideAndLongFlowsOutliveTheStore, inputsOverMaxSizeFailTheJob,
		flowsAreStoredAllOrNone, importKeepsParentsInEitherOrder, flowOptionsAreKept,
		groupsTakeTurns, aRetryKeepsItsPlaceInAnOrderedGroup, aBlockedGroupStarvesNoOther, aBulkRetryRunsAnOrderedGroupInOrder,
		aTriggerDuringARunIsNotLost, gatheringRacesWithClaims,
		searchesGiveFailuresAndDueTimesInOrder, searchesAgreeHoweverTheyRead, lookUpsAnswerAtOnceAndScansAreBounded,
		keysFindBatchesFlowsAndMergedJobs, searchesSurviveChange, bodyStartsAreBounded,
	} {
		run(t, empty, check, true)
	}
}

func run(t *testing.T, empty func(*testing.T) Opener, check func(*subject), needsFull bool) {
	name := runtime.FuncForPC(reflect.ValueOf(check).Pointer()).Name()
	t.Run(name[strings.LastIndex(name, ".")+1:], func(t *testing.T) {
		t.Parallel()
		s := newSubject(t, empty(t))
		if needsFull && s.full == nil {
			t.Skip("this needs methods beyond store.Store, which only Titanic's own stores have")
		}
		check(s)
	})
}
