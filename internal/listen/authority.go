package listen

import (
	"cmp"
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strconv"
	"sync"
	"time"

	"golang.org/x/crypto/acme"
)

const (
	// requestTimeout bounds one exchange with the authority.
	requestTimeout = 30 * time.Second

	// Authorities refuse a share of valid nonces, and expect a new try at once.
	nonceRetries = 10
	noncePause   = 10 * time.Millisecond

	rsaBits = 2048

	bindingRequired = "urn:ietf:params:acme:error:externalAccountRequired"
)

// A keyType is the kind of a certificate's key. Lower ones are preferred.
type keyType int

const (
	ecdsaKey keyType = iota
	rsaKey
	keyTypes
)

func (k keyType) String() string { return [...]string{"ECDSA", "RSA"}[k] }

// file returns the name under which a host's certificate is kept.
func (k keyType) file(host string) string { return host + [...]string{"", "+rsa"}[k] }

func (k keyType) generate() (crypto.Signer, error) {
	if k == rsaKey {
		return rsa.GenerateKey(rand.Reader, rsaBits)
	}
	return ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
}

// keyTypeFor picks RSA only for a client that cannot verify ECDSA.
func keyTypeFor(hello *tls.ClientHelloInfo) keyType {
	sample := &ecdsa.PrivateKey{PublicKey: ecdsa.PublicKey{Curve: elliptic.P256()}}
	if suits(hello, &tls.Certificate{PrivateKey: sample}) {
		return ecdsaKey
	}
	return rsaKey
}

// An authority is an ACME server, and our account with it.
type authority struct {
	config       ACME
	cache        *acmeCache
	logger       *slog.Logger
	inheritedKey crypto.Signer // may be nil, or another authority's

	mu      sync.Mutex // held while signing in, so that all hosts share one account
	key     crypto.Signer
	session *acme.Client // nil until signed in
}

func newAuthority(config ACME, cache *acmeCache, logger *slog.Logger) *authority {
	config.Client = cmp.Or(config.Client, &http.Client{Timeout: requestTimeout})
	content, _ := cache.read(accountFile) // Without it, there will be a new account.
	return &authority{config: config, cache: cache, logger: logger, key: parseKey(content), inheritedKey: parseKey(cache.inherit(accountFile))}
}

func (a *authority) client(key crypto.Signer) *acme.Client {
	return &acme.Client{Key: key, DirectoryURL: a.config.directoryURL(), HTTPClient: a.config.Client, UserAgent: "cached", RetryBackoff: retryBriefly}
}

// retryBriefly rides out a refused nonce and one fault of the server. It has the
// library return all else, which it would wait out in silence.
func retryBriefly(attempt int, _ *http.Request, response *http.Response) time.Duration {
	switch status := response.StatusCode; {
	case status == http.StatusBadRequest && attempt <= nonceRetries:
		return noncePause
	case status >= http.StatusInternalServerError && attempt == 1 && response.Header.Get("Retry-After") == "":
		return time.Second
	}
	return 0
}

// retryAfter returns how long the authority asked to be left alone, or zero.
func retryAfter(err error) time.Duration {
	problem, ok := errors.AsType[*acme.Error](err)
	if !ok {
		return 0
	}
	value := problem.Header.Get("Retry-After")
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second
	}
	if date, err := http.ParseTime(value); err == nil {
		return max(time.Until(date), 0)
	}
	return 0
}

// signIn returns a client for our account, which it creates if need be.
func (a *authority) signIn(ctx context.Context) (*acme.Client, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.session != nil {
		return a.session, nil
	}
	if a.key == nil {
		key, err := a.chooseKey(ctx)
		if err != nil {
			return nil, err
		}
		if err := a.cache.write(accountFile, encodePEM(key, nil)); err != nil {
			a.logger.Error("cannot save the ACME account; the next start will create another", "error", err)
		}
		a.key = key
	}
	client := a.client(a.key)
	if err := a.register(ctx, client); err != nil {
		return nil, err
	}
	a.session = client
	return client, nil
}

// register creates the client's account, unless it exists.
func (a *authority) register(ctx context.Context, client *acme.Client) error {
	account := &acme.Account{ExternalAccountBinding: a.config.binding}
	if a.config.Email != "" {
		account.Contact = []string{"mailto:" + a.config.Email}
	}
	if account.ExternalAccountBinding != nil { // Some are good for one use only.
		if _, err := client.GetReg(ctx, ""); !errors.Is(err, acme.ErrNoAccount) {
			return err
		}
	}
	_, err := client.Register(ctx, account, acme.AcceptTOS)
	if problem, ok := errors.AsType[*acme.Error](err); ok && problem.ProblemType == bindingRequired && a.config.binding == nil {
		return fmt.Errorf("the authority needs --acme-eab-kid and --acme-eab-key-file: %w", err)
	}
	if errors.Is(err, acme.ErrAccountAlreadyExists) {
		return nil
	}
	return err
}

// chooseKey keeps an inherited account if it is with this authority.
func (a *authority) chooseKey(ctx context.Context) (crypto.Signer, error) {
	if a.inheritedKey != nil {
		if _, err := a.client(a.inheritedKey).GetReg(ctx, ""); !errors.Is(err, acme.ErrNoAccount) {
			return a.inheritedKey, err
		}
	}
	return ecdsaKey.generate()
}

// issued reports whether an inherited certificate is from this authority, as far
// as can be told: the account that ordered it is. One account could have served
// Let's Encrypt and its staging service, but only the former is trusted.
func (a *authority) issued(ctx context.Context, cert *tls.Certificate) (bool, error) {
	client, err := a.signIn(ctx)
	if err != nil {
		return false, err
	}
	key, ok := client.Key.(*ecdsa.PrivateKey)
	return ok && key.Equal(a.inheritedKey) && (a.config.directoryURL() != acme.LetsEncryptURL || trusted(cert)), nil
}

func trusted(cert *tls.Certificate) bool {
	issuers := x509.NewCertPool()
	for _, der := range cert.Certificate[1:] {
		if issuer, err := x509.ParseCertificate(der); err == nil {
			issuers.AddCert(issuer)
		}
	}
	_, err := cert.Leaf.Verify(x509.VerifyOptions{Intermediates: issuers})
	return err == nil
}

// An authorizer meets the authority's demand, at a URL, for proof that a name is ours.
type authorizer func(ctx context.Context, client *acme.Client, url string) error

// order obtains a certificate.
func (a *authority) order(ctx context.Context, host string, kind keyType, authorize authorizer) (*tls.Certificate, error) {
	client, err := a.signIn(ctx)
	if err != nil {
		return nil, err
	}
	order, err := client.AuthorizeOrder(ctx, acme.DomainIDs(host))
	if err != nil {
		a.signOut() // in case the authority has forgotten the account
		return nil, err
	}
	for _, url := range order.AuthzURLs {
		if err := authorize(ctx, client, url); err != nil {
			return nil, err
		}
	}
	if order, err = client.WaitOrder(ctx, order.URI); err != nil {
		return nil, err
	}
	key, err := kind.generate()
	if err != nil {
		return nil, err
	}
	request, err := x509.CreateCertificateRequest(rand.Reader, &x509.CertificateRequest{DNSNames: []string{host}}, key)
	if err != nil {
		return nil, err
	}
	chain, _, err := client.CreateCertFromOrder(ctx, order, request, true)
	if err != nil {
		return nil, err
	}
	cert := parseCertificate(encodePEM(key, chain), host)
	if cert == nil {
		return nil, errors.New("the authority sent a certificate that has expired, or is for another name or key")
	}
	return cert, nil
}

func (a *authority) signOut() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.session = nil
}
