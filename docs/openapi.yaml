openapi: 3.1.0
info:
  title: cached
  version: "1"
  description: >-
    The HTTP API on the address of --api. Every request needs the token of a --credential whose scope is
    that of the operation's x-scope, or a wider one. A body may have 1 MiB. An unknown field or query
    parameter is refused, and then nothing is done. api.md explains the rest.
servers:
  - url: http://127.0.0.1:6083
security:
  - bearer: []

paths:
  /v1/invalidations:
    post:
      operationId: invalidate
      summary: Invalidate by tags, URLs, prefixes and bans, and answer once that is durable.
      x-scope: invalidate
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              properties:
                tags: {$ref: "#/components/schemas/Strings", description: Exact tags.}
                urls: {$ref: "#/components/schemas/Strings", description: URLs as a visitor asks for them. One without a host stands for every host.}
                prefixes: {$ref: "#/components/schemas/Strings", description: The starts of such URLs.}
                bans: {$ref: "#/components/schemas/Strings", description: "Expressions as VCL's ban() takes them."}
                soft: {type: boolean, default: false, description: Make the objects stale instead of removing them.}
                hold: {$ref: "#/components/schemas/Duration", description: Keep what is fetched within this time only until it ends.}
                refill: {type: boolean, default: false, description: Fetch again what was removed.}
                count: {type: boolean, default: true, description: "If false, hard bans are in force at once but are not counted."}
                dry_run: {type: boolean, default: false, description: "Count, and change nothing."}
                sync: {type: boolean, default: false, description: Answer once every live node has applied it.}
      responses:
        "200":
          description: It is in force, and durable.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [objects, soft, dry_run, counted]
                properties:
                  objects: {type: integer, description: "Those removed or made stale on this node."}
                  soft: {type: boolean}
                  dry_run: {type: boolean}
                  counted: {type: boolean, description: Whether objects includes the matches of every ban.}
                  undecided: {type: integer, description: Objects that are tested when they are next requested.}
                  refills: {type: integer, description: Objects that this node will fetch again.}
                  note: {type: string}
                  nodes: {type: integer, description: "With sync, the nodes that have applied it."}
                  silent: {$ref: "#/components/schemas/Strings", description: "With sync, the nodes that count as dead."}
        default: {$ref: "#/components/responses/Error"}
    get:
      operationId: listInvalidations
      summary: List recent invalidations, newest first, as ban.log does.
      x-scope: read
      parameters:
        - {name: kind, in: query, schema: {type: string}, description: Kinds between commas.}
        - {name: since, in: query, schema: {type: string}, description: "A duration such as 2h, a date, or Unix seconds."}
        - {$ref: "#/components/parameters/limit"}
      responses:
        "200":
          description: The record.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [invalidations]
                properties:
                  invalidations: {type: array, items: {$ref: "#/components/schemas/Invalidation"}}
        default: {$ref: "#/components/responses/Error"}

  /v1/explain:
    get:
      operationId: explain
      summary: Say what a request would get, and why, as cache.explain does.
      x-scope: read
      parameters:
        - {name: method, in: query, schema: {type: string, default: GET}}
        - {name: header, in: query, schema: {$ref: "#/components/schemas/Strings"}, description: "Whole lines, such as Accept-Language: de."}
        - {name: client, in: query, schema: {type: string}, description: "The visitor's IP address, if not the caller's."}
        - {name: url, in: query, required: true, schema: {type: string}}
      responses:
        "200":
          description: The item of cache.explain -j.
          content:
            application/json:
              schema:
                type: object
                required: [outcome, summary, vcl, steps, host, url]
                properties:
                  outcome: {type: string}
                  reason: {type: string}
                  status: {type: integer}
                  summary: {type: string}
                  vcl: {type: string}
                  decided_by: {type: object}
                  steps: {type: array, items: {type: object}}
                  host: {type: string}
                  url: {type: string}
                  object: {type: object}
                  not_stored: {type: object}
                  invalidated_by: {$ref: "#/components/schemas/Invalidation"}
                  notes: {$ref: "#/components/schemas/Strings"}
        default: {$ref: "#/components/responses/Error"}

  /v1/status:
    get:
      operationId: status
      summary: Show the state of the daemon, and whom the token admits.
      x-scope: read
      responses:
        "200":
          description: The state.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [state, ready, version, problems, credential, scope]
                properties:
                  state: {type: string, enum: [running, stopped]}
                  ready: {type: boolean}
                  version: {type: string}
                  problems: {$ref: "#/components/schemas/Strings"}
                  credential: {type: string}
                  scope: {type: string, enum: [read, invalidate, admin]}
                  cluster: {type: object, description: The item of cluster.status -j.}
        default: {$ref: "#/components/responses/Error"}

  /v1/audit:
    post:
      operationId: startAudit
      summary: Start comparing a sample of the fresh objects with the origin, as cache.audit does.
      x-scope: invalidate
      requestBody:
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              properties:
                rate: {type: number, description: "Fetches a second, of all nodes together."}
                sample: {type: integer, description: Objects on each node.}
                filter: {type: string, description: A ban expression that the objects must match.}
                wait: {$ref: "#/components/schemas/Duration", description: "Answer once the audit has ended, or after this long."}
                local: {type: boolean, default: false, description: Leave out the other nodes.}
      responses: &audit
        "200":
          description: The report so far.
          content:
            application/json:
              schema:
                type: object
                required: [state, sampled, stale, stale_share]
                properties:
                  state: {type: string}
                  started: {type: number, description: Unix seconds.}
                  who: {type: string}
                  rate: {type: number}
                  eligible: {type: integer}
                  sampled: {type: integer}
                  unchanged: {type: integer}
                  stale: {type: integer}
                  volatile: {type: integer, description: Pages that differ on every fetch.}
                  failed: {type: integer}
                  skipped: {type: integer}
                  stale_share: {type: number}
                  tags: {$ref: "#/components/schemas/Groups"}
                  unexplained: {type: integer, description: Stale pages that no tag explains.}
                  patterns: {$ref: "#/components/schemas/Groups"}
                  pages: {type: [array, "null"], items: {type: object}}
                  nodes: {type: array, items: {type: object}}
                  missing: {$ref: "#/components/schemas/Missing"}
        default: {$ref: "#/components/responses/Error"}
    get:
      operationId: reportAudit
      summary: Show what the latest audit has found, as cache.audit.report does.
      x-scope: read
      parameters:
        - {$ref: "#/components/parameters/limit"}
        - {name: wait, in: query, schema: {type: string}, description: "Answer once the audit has ended, or after this long."}
        - {$ref: "#/components/parameters/local"}
      responses: *audit
    delete:
      operationId: stopAudit
      summary: End the audit under way, as cache.audit.stop does.
      x-scope: invalidate
      parameters:
        - {$ref: "#/components/parameters/local"}
      responses: &stopped
        "200":
          description: It has been stopped.
          content:
            application/json:
              schema:
                type: object
                required: [stopped]
                properties:
                  stopped: {type: integer, description: "The nodes that were auditing, or the pages that were left to refill."}
                  missing: {$ref: "#/components/schemas/Missing"}
        default: {$ref: "#/components/responses/Error"}

  /v1/holds:
    get:
      operationId: listHolds
      summary: List the invalidations whose hold has yet to end, as hold.list does.
      x-scope: read
      parameters:
        - {$ref: "#/components/parameters/limit"}
      responses:
        "200":
          description: The holds, the next to end first.
          content:
            application/json:
              schema:
                type: object
                required: [pending, holds]
                properties:
                  pending: {type: integer}
                  holds:
                    type: array
                    items:
                      type: object
                      required: [ends, left, kind, who, text]
                      properties:
                        ends: {type: number, description: Unix seconds.}
                        left: {type: number, description: Seconds.}
                        kind: {type: string}
                        who: {type: string}
                        text: {type: string}
        default: {$ref: "#/components/responses/Error"}

  /v1/refills:
    get:
      operationId: listRefills
      summary: Show the progress of refills, as refill.list does.
      x-scope: read
      parameters:
        - {$ref: "#/components/parameters/limit"}
        - {$ref: "#/components/parameters/local"}
      responses:
        "200":
          description: The pages of all refills, and then of each on each node.
          content:
            application/json:
              schema:
                type: object
                required: [total, left, fetched, refills]
                properties:
                  total: {type: integer}
                  left: {type: integer}
                  fetched: {type: integer}
                  visited: {type: integer}
                  failed: {type: integer}
                  skipped: {type: integer}
                  refills: {type: array, items: {type: object}}
                  missing: {$ref: "#/components/schemas/Missing"}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: stopRefills
      summary: Give up every refill that has not ended, as refill.stop does.
      x-scope: invalidate
      parameters:
        - {$ref: "#/components/parameters/local"}
      responses: *stopped

  /purge/{cached_url}:
    post:
      operationId: fastlyPurgeURL
      summary: Fastly's purge of a URL. The rest of the target, with its slashes and its query, is the URL.
      description: The method PURGE, which OpenAPI cannot describe, does the same for the request's own Host and target.
      x-scope: invalidate
      security: &fastly [{fastlyKey: []}, {bearer: []}]
      parameters:
        - {name: cached_url, in: path, required: true, schema: {type: string}}
        - {$ref: "#/components/parameters/soft"}
      responses: &fastlyPurged
        "200":
          description: It is in force, and durable.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [status]
                properties:
                  status: {type: string, enum: [ok]}
                  id: {type: string}
        default: {$ref: "#/components/responses/FastlyError"}

  /service/{service_id}/purge/{surrogate_key}:
    post:
      operationId: fastlyPurgeKey
      summary: Fastly's purge of one tag.
      x-scope: invalidate
      security: *fastly
      parameters:
        - {$ref: "#/components/parameters/service"}
        - {name: surrogate_key, in: path, required: true, schema: {type: string}}
        - {$ref: "#/components/parameters/soft"}
      responses: *fastlyPurged

  /service/{service_id}/purge:
    post:
      operationId: fastlyPurgeKeys
      summary: Fastly's purge of several tags.
      x-scope: invalidate
      security: *fastly
      parameters:
        - {$ref: "#/components/parameters/service"}
        - {name: Surrogate-Key, in: header, schema: {type: string}, description: Tags between spaces.}
        - {$ref: "#/components/parameters/soft"}
      requestBody:
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              properties:
                surrogate_keys: {$ref: "#/components/schemas/Strings"}
      responses:
        "200":
          description: An id for each tag.
          content:
            application/json:
              schema: {type: object, additionalProperties: {type: string}}
        default: {$ref: "#/components/responses/FastlyError"}

  /service/{service_id}/purge_all:
    post:
      operationId: fastlyPurgeAll
      summary: Fastly's purge of everything in the service.
      x-scope: invalidate
      security: *fastly
      parameters:
        - {$ref: "#/components/parameters/service"}
      responses: *fastlyPurged

  /service:
    get:
      operationId: fastlyListServices
      summary: Fastly's list of services. It has one, which stands for the whole cache.
      x-scope: read
      security: *fastly
      responses:
        "200":
          description: The services.
          content:
            application/json:
              schema: {type: array, items: {$ref: "#/components/schemas/FastlyService"}}
        default: {$ref: "#/components/responses/FastlyError"}

  /service/{service_id}:
    get:
      operationId: fastlyGetService
      summary: Fastly's look-up of a service. Any exists.
      x-scope: read
      security: *fastly
      parameters:
        - {$ref: "#/components/parameters/service"}
      responses:
        "200":
          description: The service.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/FastlyService"}
        default: {$ref: "#/components/responses/FastlyError"}

  /service/{service_id}/version:
    get:
      operationId: fastlyListVersions
      summary: Fastly's list of the versions of a service's VCL.
      x-scope: read
      security: *fastly
      parameters:
        - {$ref: "#/components/parameters/service"}
      responses:
        "200":
          description: There are none.
          content:
            application/json:
              schema: {type: array, maxItems: 0}
        default: {$ref: "#/components/responses/FastlyError"}

  /tokens/self:
    get:
      operationId: fastlyGetToken
      summary: Fastly's check of a token.
      x-scope: read
      security: *fastly
      responses:
        "200":
          description: The credential.
          content:
            application/json:
              schema:
                type: object
                additionalProperties: false
                required: [id, name, scope, scopes, services]
                properties:
                  id: {type: string}
                  name: {type: string}
                  scope: {type: string, enum: ["global:read", purge_all purge_select]}
                  scopes: {$ref: "#/components/schemas/Strings"}
                  services: {type: array, maxItems: 0}
        default: {$ref: "#/components/responses/FastlyError"}

  /client/v4/zones/{zone_id}/purge_cache: &cloudflarePurge
    post: &cloudflareOperation
      summary: Cloudflare's purge, or at invalidate_cache its soft form.
      x-scope: invalidate
      security: &cloudflare [{bearer: []}, {cloudflareKey: []}]
      parameters:
        - {$ref: "#/components/parameters/zone"}
      requestBody:
        required: true
        content:
          application/json:
            schema:
              type: object
              additionalProperties: false
              properties:
                tags: {$ref: "#/components/schemas/Strings"}
                hosts: {$ref: "#/components/schemas/Strings"}
                prefixes: {$ref: "#/components/schemas/Strings"}
                purge_everything: {type: boolean, description: It purges everything in the zone.}
                files:
                  type: array
                  items:
                    oneOf:
                      - {type: string}
                      - type: object
                        additionalProperties: false
                        required: [url]
                        properties:
                          url: {type: string}
                          headers: {type: object, additionalProperties: {type: string}}
      responses: &cloudflareResponses
        "200": {$ref: "#/components/responses/Cloudflare"}
        default: {$ref: "#/components/responses/Cloudflare"}
    delete: *cloudflareOperation
  /zones/{zone_id}/purge_cache: *cloudflarePurge

  /client/v4/zones/{zone_id}/invalidate_cache: {post: *cloudflareOperation}
  /zones/{zone_id}/invalidate_cache: {post: *cloudflareOperation}

  /client/v4/user/tokens/verify: &cloudflareVerify
    get:
      summary: Cloudflare's check of a token.
      x-scope: read
      security: *cloudflare
      responses: *cloudflareResponses
  /user/tokens/verify: *cloudflareVerify

  /client/v4/zones: &cloudflareZones
    get:
      summary: Cloudflare's look-up of a zone. Any name has one, with that name as its id. Without a name there are none.
      x-scope: read
      security: *cloudflare
      parameters:
        - {name: name, in: query, schema: {type: string}}
        - {name: page, in: query, schema: {type: integer}}
        - {name: per_page, in: query, schema: {type: integer}}
        - &status {name: status, in: query, schema: {type: string}, description: Everything is active.}
        - &match {name: match, in: query, schema: {type: string}}
        - &order {name: order, in: query, schema: {type: string}}
        - &direction {name: direction, in: query, schema: {type: string}}
      responses: *cloudflareResponses
  /zones: *cloudflareZones

  /client/v4/zones/{zone_id}/pagerules: &cloudflarePageRules
    get:
      summary: Cloudflare's page rules. There is one, which sets cache_level to cache_everything.
      x-scope: read
      security: *cloudflare
      parameters: [{$ref: "#/components/parameters/zone"}, *status, *match, *order, *direction]
      responses: *cloudflareResponses
  /zones/{zone_id}/pagerules: *cloudflarePageRules

  /client/v4/zones/{zone_id}/settings/always_use_https: &cloudflareAlwaysHTTPS
    get:
      summary: Cloudflare's setting that redirects to HTTPS. It is off.
      x-scope: read
      security: *cloudflare
      parameters: [{$ref: "#/components/parameters/zone"}]
      responses: *cloudflareResponses
  /zones/{zone_id}/settings/always_use_https: *cloudflareAlwaysHTTPS

components:
  securitySchemes:
    bearer: {type: http, scheme: bearer}
    fastlyKey: {type: apiKey, in: header, name: Fastly-Key}
    cloudflareKey: {type: apiKey, in: header, name: X-Auth-Key}

  parameters:
    limit: {name: limit, in: query, schema: {type: integer, minimum: 0}, description: The most entries to list.}
    local: {name: local, in: query, schema: {type: boolean, default: false}, description: Leave out the other nodes.}
    service: {name: service_id, in: path, required: true, schema: {type: string}, description: &site "Only a purge of everything heeds it. A domain's name stands for that domain, and any other id for the whole cache."}
    zone: {name: zone_id, in: path, required: true, schema: {type: string}, description: *site}
    soft: {name: Fastly-Soft-Purge, in: header, schema: {type: string}, description: Any value but 0 or false makes the objects stale instead of removing them.}

  schemas:
    Strings: {type: array, items: {type: string}}
    Duration: {type: [string, number], examples: [3s, 1.5], description: "Seconds, or a number with a unit."}
    Invalidation:
      type: object
      required: [time, kind, who, text, objects]
      properties:
        time: {type: number, description: Unix seconds.}
        kind: {type: string}
        who: {type: string, examples: ["deploy@192.0.2.7:51234"]}
        text: {type: string}
        objects: {type: integer}
        flush: {type: boolean}
        rejected: {type: string}
        warning: {type: string}
    Groups:
      type: [array, "null"]
      items:
        type: object
        required: [name, stale, compared]
        properties:
          name: {type: string}
          stale: {type: integer}
          compared: {type: integer}
          alike: {$ref: "#/components/schemas/Strings"}
    Missing:
      type: array
      description: The nodes that have not done what they were asked.
      items:
        type: object
        required: [node, problem]
        properties:
          node: {type: string}
          problem: {type: string}
    FastlyService:
      type: object
      additionalProperties: false
      required: [id, name, versions]
      properties:
        id: {type: string}
        name: {type: string}
        versions: {type: array, maxItems: 0}
    CloudflareItem:
      type: object
      additionalProperties: false
      required: [id]
      properties: &cloudflareItem
        id: {type: string}
        name: {type: string}
        status: {type: string, enum: [active]}
        value: {type: string}
        actions: {type: array, items: {$ref: "#/components/schemas/CloudflareItem"}}
    CloudflareMessages:
      type: array
      items:
        type: object
        additionalProperties: false
        required: [code, message]
        properties:
          code: {type: integer, description: 1000 more than the status.}
          message: {type: string}

  responses:
    Error:
      description: >-
        400 for a mistake in the request, 401 without a good token, 403 for too narrow a scope, 409 if it is impossible
        in the present state, 413 for too long a body, 429 after too many failed logins, 503 if it should be sent again
        later, and 504 if it was applied here but not on every node in time.
      content:
        application/json:
          schema:
            type: object
            additionalProperties: false
            required: [error]
            properties:
              error: {type: string}
    FastlyError:
      description: The statuses are those of Error.
      content:
        application/json:
          schema:
            type: object
            additionalProperties: false
            required: [msg, detail]
            properties:
              msg: {type: string}
              detail: {type: string}
    Cloudflare:
      description: Cloudflare's envelope. The statuses of failures are those of Error.
      content:
        application/json:
          schema:
            type: object
            additionalProperties: false
            required: [success, errors, messages, result]
            properties:
              success: {type: boolean}
              errors: {$ref: "#/components/schemas/CloudflareMessages"}
              messages: {$ref: "#/components/schemas/CloudflareMessages"}
              result:
                description: A list for zones and page rules, null after a failure, and otherwise one item.
                type: [object, array, "null"]
                additionalProperties: false
                required: [id]
                properties: *cloudflareItem
                items: {$ref: "#/components/schemas/CloudflareItem"}
              result_info:
                type: object
                required: [page, per_page, count, total_count, total_pages]
                additionalProperties: {type: integer}
