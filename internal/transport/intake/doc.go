// Package intake bounds, in bytes, what libzmq reads for the sockets of a loop.
//
// libzmq keeps a message until its last frame has come, and limits its queues by
// count. The kernel's byte counts are no remedy: an empty frame takes 2 bytes
// there and 64 in memory, and a count can only justify cutting a connection, not
// make it wait. So this package defines recv and epoll_ctl for the program, and
// sees the frame headers that libzmq's I/O threads are about to read. Calls for
// any other descriptor pass through. Only servers and brokers import it, and it
// works only on Linux with glibc.
//
// A frame is charged at its header, where libzmq allocates it, and a message is
// credited when the loop receives it. The rules, in meter_linux.c:
//
//   - A connection whose message passes the largest size is cut.
//   - Large messages share a budget. A connection whose next frame does not fit is
//     paused, and its bytes wait in the kernel and at the sender.
//   - Small messages have a budget of their own, and so never wait for large ones.
//   - Unfinished messages could fill the budget for ever, so one paused connection
//     at a time, the leader, may exceed it for one message.
//   - If the leader stalls while others wait, all that have stalled are cut.
//
// Two things cannot be seen in the bytes: which messages libzmq has dropped, and
// where a message ends under CurveZMQ. A review settles both. The loop reads
// every socket until it is empty; what was finished before is then gone, and what
// a paused connection still holds is one unfinished message.
package intake
