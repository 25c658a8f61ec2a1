package store

import (
	"encoding/binary"
	"fmt"
)

// addTables creates the tables from one on, and marks the file as in the current format.
func (t *txn) addTables(from table) {
	for in := from; in < tableCount; in++ {
		t.create(in)
	}
	t.put(headerTable, formatKey, binary.AppendUvarint(nil, formatVersion))
}

// upgrade takes a file from format 1 to the current one. That is one small
// commit whatever the backlog, as the records of format 1 stay valid.
func (b *Bolt) upgrade() error {
	b.measure()
	_ = b.findRoom(cost{}, frees) // On a full disk the reserve will do.
	tx, err := b.db.Begin(true)
	if err != nil {
		return err
	}
	b.db.NoFreelistSync = !b.freeListSaved
	err = catchDamage(func() error {
		t := txn{view: view{tx: tx}, arena: new(arena)}
		if t.addTables(format1Tables); t.err != nil {
			return t.err
		}
		return b.hooks.commit(tx)
	})
	if err != nil {
		b.rollBack(tx)
		return fmt.Errorf("upgrading to format %d: %w", formatVersion, err)
	}
	b.log.Info("the data file has been upgraded; older releases cannot open it", "format", formatVersion)
	return nil
}
