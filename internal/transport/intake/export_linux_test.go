package intake

// LimitWith is Limit with its figures given.
var LimitWith = limit
