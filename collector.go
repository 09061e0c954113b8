package sluice

import "os"

const heapPaddingSize = 32 << 20

// heapPadding spaces out Traefik's garbage collections. Yaegi keeps this package's
// syntax tree, some 30 MB of pointers that every collection must follow, and that
// slows every router. The padding counts as live, but has nothing to follow.
var heapPadding = makeHeapPadding() //nolint:unused // It works by being there.

// makeHeapPadding leaves the collector alone if the operator has tuned it.
func makeHeapPadding() []byte {
	if os.Getenv("GOGC") != "" || os.Getenv("GOMEMLIMIT") != "" {
		return nil
	}
	return make([]byte, heapPaddingSize)
}
