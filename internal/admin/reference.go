package admin

import (
	"fmt"
	"strings"

	"cached/cli"
	"cached/internal/cluster"
	"cached/internal/engine"
)

const commandsIntro = `# Admin commands

<!-- Generated from the command table: go test ./internal/admin -update -->

Send these with [cacheadm](cacheadm.md), varnishadm or any other client of the [admin protocol](protocol.md).
With ` + "`-j`" + ` as the first argument, a command that shows it replies in JSON. [Invalidation](invalidation.md) explains
ban expressions and helps to choose among the commands that remove objects. With a [disk store](storage.md), those reply
once the invalidation is durable, and work while the cache is stopped too.
`

// Commands describes the admin commands of a daemon in a cluster, sorted by name.
// They cannot be run.
func Commands() []cli.Command {
	h := &handlers{Shared: &engine.Shared{Cluster: cluster.Config{URLs: []string{"localhost"}}}}
	return cli.NewServer(cli.Config{Commands: h.commands()}).Commands()
}

// CommandReference returns the manual's page on admin commands, in Markdown.
func CommandReference() string {
	var page strings.Builder
	page.WriteString(commandsIntro)
	for _, command := range Commands() {
		fmt.Fprintf(&page, "\n## %s\n\n    %s\n\n%s", command.Name, command.Syntax, command.Summary)
		if command.Doc != "" {
			page.WriteString(" " + command.Doc)
		}
		if command.NeedsEngine {
			page.WriteString(" The cache must be running.")
		}
		page.WriteString("\n")
	}
	return page.String()
}
