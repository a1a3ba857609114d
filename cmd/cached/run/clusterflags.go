package run

import (
	"errors"
	"strings"

	"github.com/spf13/pflag"

	"cached/internal/cluster"
	"cached/internal/param"
)

func (o *options) addClusterFlags(f *pflag.FlagSet) {
	f.Func("cluster", "share invalidations through the NATS servers at these `URLs`, separated by commas; repeatable", func(list string) error {
		o.cluster.URLs = append(o.cluster.URLs, strings.Split(list, ",")...)
		return nil
	})
	f.StringVar(&o.cluster.Name, "cluster-name", cluster.DefaultName, "the cluster's `name`, among those on one NATS account")
	f.StringVar(&o.cluster.PasswordFile, "cluster-password-file", "", "a `file` with the password of the NATS URLs' user, or with a token if they name none")
	f.StringVar(&o.cluster.CredsFile, "cluster-creds", "", "a `file` with a NATS user's JWT and seed")
	f.StringVar(&o.cluster.TLSCA, "cluster-tls-ca", "", "a PEM `file` with the authorities of the NATS servers' certificates")
	f.StringVar(&o.cluster.TLSCert, "cluster-tls-cert", "", "a PEM `file` with the certificate to show to NATS")
	f.StringVar(&o.cluster.TLSKey, "cluster-tls-key", "", "the PEM `file` with that certificate's key")
	f.IntVar(&o.cluster.Replicas, "cluster-replicas", 0, "a new stream's `number` of copies (default as many as the servers allow, up to 3)")
	f.Func("cluster-retention", "a new stream keeps invalidations for this `duration` (default 24h)", func(text string) (err error) {
		if o.cluster.Retention, err = param.ParseDuration(text); err == nil && o.cluster.Retention == 0 {
			err = errors.New("it must be above zero")
		}
		return err
	})
}

// needsCluster returns the first flag given that means nothing without --cluster.
func needsCluster(flags *pflag.FlagSet) (name string) {
	flags.Visit(func(f *pflag.Flag) {
		if name == "" && strings.HasPrefix(f.Name, "cluster-") {
			name = f.Name
		}
	})
	return name
}
