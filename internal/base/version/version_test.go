package version

import (
	"runtime/debug"
	"testing"
)

func TestOf(t *testing.T) {
	stamped := func(module, modified string) *debug.BuildInfo {
		return &debug.BuildInfo{Main: debug.Module{Version: module}, Settings: []debug.BuildSetting{
			{Key: "vcs.revision", Value: "1a2b3c4d5e6f"}, {Key: "vcs.time", Value: "2026-01-31T09:05:00Z"}, {Key: "vcs.modified", Value: modified},
		}}
	}
	for name, tt := range map[string]struct {
		build *debug.BuildInfo
		want  string
	}{
		"outside version control": {&debug.BuildInfo{Main: debug.Module{Version: "(devel)"}}, release},
		"at the tag":              {stamped("v"+release, "false"), release},
		"at another commit":       {stamped("v0.0.0-20260131090500-1a2b3c4d5e6f", "false"), release + "+20260131090500.1a2b3c4"},
		"edited after the tag":    {stamped("v"+release+"+dirty", "true"), release + "+20260131090500.1a2b3c4.dirty"},
	} {
		if got := Of(tt.build); got != tt.want {
			t.Errorf("%s: got %s, want %s", name, got, tt.want)
		}
	}
}
