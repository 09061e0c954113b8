package sluice

import "testing"

func TestTheHeapIsPaddedUnlessTheCollectorIsTuned(t *testing.T) {
	for _, tuned := range []string{"", "GOGC", "GOMEMLIMIT"} {
		setVariable(t, "GOGC", "")
		setVariable(t, "GOMEMLIMIT", "")
		want := heapPaddingSize
		if tuned != "" {
			setVariable(t, tuned, "100")
			want = 0
		}
		equalInt(t, "with "+tuned, len(makeHeapPadding()), want)
	}
}
