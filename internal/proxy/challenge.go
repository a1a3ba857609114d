package proxy

import (
	"net/http"

	"cached/internal/observe/stats"
	"cached/internal/txn"
)

// challengeAnswer returns the body that an ACME authority expects, if the request is its
// check of a challenge that is under way. Any other under that path is left to VCL, which
// may pass it to an origin that obtains certificates of its own.
func (r *Request) challengeAnswer() (body string, ok bool) {
	challenges := r.proxy.config.Challenges
	if challenges == nil || r.secure || r.page != nil || r.Method != http.MethodGet {
		return "", false
	}
	return challenges.Answer(r.URL)
}

// answerChallenge runs no VCL, which often redirects all that is not HTTPS.
func (r *Request) answerChallenge(body string) state {
	r.LogStart()
	r.LogAll()
	r.Stats.Inc(stats.SSynth)
	r.status = txn.StatusLine{Code: http.StatusOK}
	r.startGeneratedResponse()
	r.Resp.AddHeader("Content-Type", "text/plain")
	r.Resp.AddHeader("Cache-Control", "no-store")
	r.Body = []byte(body)
	r.discardBody()
	return stateTransmit
}
