package engine

import (
	"bytes"
	"encoding/json"
	"errors"
	"maps"
	"os"

	"cached/internal/disk"
)

// progressName is the file of the state directory that holds a progress.
const progressName = "progress"

// A progress says how far the stores had come when a run last acknowledged an invalidation. A run
// that crashes leaves its token as it was, so only this tells a store from a copy that was taken during it.
// It is never synced, and its failures are ignored: one that lags proves less, but nothing wrong.
type progress struct {
	Token   string       `json:"token"`
	Commits disk.Commits `json:"commits"`
}

func (s *state) noteProgress(commits disk.Commits) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.last == nil || s.last.Token == "" {
		return
	}
	if s.noted.Token != s.last.Token {
		s.noted = progress{s.last.Token, disk.Commits{}}
	}
	for dir, commit := range commits { // Syncs overlap, and may come here in any order.
		commits[dir] = max(commit, s.noted.Commits[dir])
	}
	if maps.Equal(commits, s.noted.Commits) {
		return
	}
	s.noted.Commits = commits
	data, _ := json.Marshal(s.noted) // Strings and numbers always encode.
	_ = s.watchdog.Run("recording the run's progress", func() error {
		// To truncate it would leave a moment without any, and have some file systems flush it.
		file, err := s.root.OpenFile(progressName, os.O_WRONLY|os.O_CREATE, 0o600)
		if err != nil {
			return err
		}
		_, err = file.Write(data)
		return errors.Join(err, file.Close())
	})
}

// readProgress returns the commits that the last run is known to have reached, if any. It needs mu.
func (s *state) readProgress() disk.Commits {
	var p progress
	data, _ := s.root.ReadFile(progressName)
	// The end of a longer one may follow it.
	if err := json.NewDecoder(bytes.NewReader(data)).Decode(&p); err != nil || s.last == nil || p.Token != s.last.Token {
		return nil
	}
	return p.Commits
}
