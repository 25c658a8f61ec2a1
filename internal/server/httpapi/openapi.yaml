openapi: 3.0.3
info:
  title: Titanic API
  version: "1"
  description: |
    Submit, run, inspect and mend jobs. Responses may gain fields. Unknown query
    parameters and unknown fields in a request's body are refused. A body is read
    whatever its Content-Type says.
security:
  - token: []
  - {}

paths:
  /healthz:
    get:
      operationId: health
      summary: Whether the process is alive
      security: []
      responses:
        "200": {$ref: "#/components/responses/Text"}
        default: {$ref: "#/components/responses/Error"}
  /readyz:
    get:
      operationId: readiness
      summary: Whether the store takes writes and a broker is reached
      security: []
      responses:
        "200": {$ref: "#/components/responses/Text"}
        "503": {$ref: "#/components/responses/Text"}
        default: {$ref: "#/components/responses/Error"}
  /metrics:
    get:
      operationId: metrics
      summary: Prometheus metrics
      responses:
        "200": {$ref: "#/components/responses/Text"}
        "503": {$ref: "#/components/responses/Text"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/openapi.yaml:
    get:
      operationId: openapi
      summary: This description
      security: []
      responses:
        "200":
          description: The OpenAPI file.
          content: {application/yaml: {schema: {type: object}}}
        default: {$ref: "#/components/responses/Error"}

  /api/v1/status:
    get:
      operationId: status
      summary: The server, and each service that has jobs, workers or a pause
      parameters:
        - $ref: "#/components/parameters/service"
      responses:
        "200":
          description: With `service`, that one alone, even if it has nothing.
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/throughput:
    get:
      operationId: throughput
      summary: Jobs and attempts over the last five minutes, or the last day
      parameters:
        - $ref: "#/components/parameters/service"
        - name: span
          in: query
          description: |
            `5m` is this server's own, in steps of two seconds. `24h` (or `1d`) is stored and sums
            all servers, in steps of five minutes, of which the last is still under way.
          schema: {type: string, default: 5m}
      responses:
        "200":
          description: Counts per step, oldest first.
          content: {application/json: {schema: {$ref: "#/components/schemas/Throughput"}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/workers:
    get:
      operationId: listWorkers
      summary: The workers that this server can tell apart, and what they hold
      responses:
        "200":
          description: By name.
          content: {application/json: {schema: {$ref: "#/components/schemas/Workers"}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/periodic:
    get:
      operationId: listPeriodic
      summary: This server's periodic jobs, with their last and next tick
      responses:
        "200":
          description: In the order of the settings file.
          content: {application/json: {schema: {$ref: "#/components/schemas/PeriodicList"}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/periodic/run:
    post:
      operationId: runPeriodic
      summary: Submit a periodic job now
      description: No tick is used up, and the job is stored even if the last has not ended.
      parameters:
        - {name: name, in: query, required: true, schema: {type: string, minLength: 1}}
      responses:
        "200":
          description: The job is stored.
          content:
            application/json:
              schema:
                type: object
                required: [name, uuid]
                properties:
                  name: {type: string}
                  uuid: {$ref: "#/components/schemas/UUID"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/jobs/{uuid}/graph:
    get:
      operationId: graph
      summary: The jobs that `after` links to this one, directly or not
      description: It has up to 250 jobs, and follows every branch before it takes in all of a wide one.
      parameters:
        - $ref: "#/components/parameters/uuid"
      responses:
        "200":
          description: The jobs are read one by one, and so may be from different moments.
          content: {application/json: {schema: {$ref: "#/components/schemas/Graph"}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/services/pause:
    post:
      operationId: pause
      summary: Stop sending a service's jobs
      description: Jobs are still accepted, and running ones finish. The pause is stored.
      parameters:
        - $ref: "#/components/parameters/requiredService"
      responses:
        "200": {$ref: "#/components/responses/Pause"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/services/resume:
    post:
      operationId: resume
      summary: Send a paused service's jobs again
      parameters:
        - $ref: "#/components/parameters/requiredService"
      responses:
        "200": {$ref: "#/components/responses/Pause"}
        default: {$ref: "#/components/responses/Error"}

  /api/v1/jobs:
    get:
      operationId: listJobs
      summary: List or search for jobs
      description: A search does bounded work, so its page may be short or empty and still have `next`.
      parameters:
        - $ref: "#/components/parameters/service"
        - $ref: "#/components/parameters/state"
        - $ref: "#/components/parameters/key"
        - $ref: "#/components/parameters/group"
        - $ref: "#/components/parameters/meta"
        - $ref: "#/components/parameters/error"
        - $ref: "#/components/parameters/reason"
        - $ref: "#/components/parameters/retrying"
        - $ref: "#/components/parameters/cursor"
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 50}}
        - name: order
          in: query
          description: |
            `queue` is roughly oldest first within one service and state. It is the default,
            and goes with no other filter. `time`, which the others imply, gives failed jobs
            with the latest first, running ones, scheduled ones by due time and then the
            blocked, pending ones, and done ones. A cursor keeps its order.
          schema: {type: string, enum: [queue, time]}
      responses:
        "200":
          description: One page.
          content: {application/json: {schema: {$ref: "#/components/schemas/Page"}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: submitJob
      security: [{token: []}, {clientToken: []}, {}]
      summary: Store a job, and optionally wait for it
      description: Name the service in the body or in the query, not in both.
      parameters:
        - $ref: "#/components/parameters/service"
        - $ref: "#/components/parameters/wait"
        - $ref: "#/components/parameters/idempotencyKey"
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Submission"}}}
      responses:
        "201": {$ref: "#/components/responses/Accepted"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/failures:
    get:
      operationId: countFailures
      summary: Count jobs by their last errors
      description: It counts failed jobs, unless `state` or `retrying=true` names others.
      parameters:
        - $ref: "#/components/parameters/service"
        - $ref: "#/components/parameters/state"
        - $ref: "#/components/parameters/key"
        - $ref: "#/components/parameters/group"
        - $ref: "#/components/parameters/meta"
        - $ref: "#/components/parameters/error"
        - $ref: "#/components/parameters/reason"
        - $ref: "#/components/parameters/retrying"
        - $ref: "#/components/parameters/cursor"
      responses:
        "200":
          description: One call's counts. Follow `next`, and add them up by `reason`.
          content: {application/json: {schema: {$ref: "#/components/schemas/Failures"}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/raw:
    post:
      operationId: submitRaw
      security: [{token: []}, {clientToken: []}, {}]
      summary: Store the body as a job of one frame, and optionally wait for its raw reply
      description: |
        The options are parameters. With `wait`, it answers as jobRawReply does,
        and a refusal that has a Location is about a job that was stored.
      parameters:
        - $ref: "#/components/parameters/requiredService"
        - $ref: "#/components/parameters/wait"
        - $ref: "#/components/parameters/idempotencyKey"
        - {name: key, in: query, schema: {type: string}}
        - {name: delay, in: query, schema: {$ref: "#/components/schemas/Duration"}}
        - {name: run_at, in: query, schema: {$ref: "#/components/schemas/Time"}}
        - {name: priority, in: query, schema: {type: integer, format: int32}}
        - {name: timeout, in: query, schema: {$ref: "#/components/schemas/Duration"}}
        - {name: max_attempts, in: query, schema: {type: integer, minimum: 1}}
        - {name: ttl, in: query, schema: {$ref: "#/components/schemas/Duration"}}
        - {name: keep, in: query, schema: {$ref: "#/components/schemas/Duration"}}
        - {name: envelope, in: query, schema: {type: boolean}}
        - {name: time_limit, in: query, schema: {$ref: "#/components/schemas/Duration"}}
        - {name: after, in: query, description: "UUIDs; repeat it, or put commas between them.", schema: {type: array, items: {type: string}}}
        - {name: when, in: query, schema: {$ref: "#/components/schemas/When"}}
        - {name: inputs, in: query, schema: {type: boolean}}
        - {name: group, in: query, schema: {type: string}}
        - {name: ordered, in: query, schema: {type: boolean}}
        - {name: coalesce, in: query, schema: {type: string}}
        - {name: gather, in: query, schema: {type: boolean}}
        - {name: meta, in: query, description: "NAME:VALUE; repeat it for each name.", schema: {type: array, items: {type: string}}}
      requestBody:
        content: {application/octet-stream: {schema: {type: string, format: binary}}}
      responses:
        "200": {$ref: "#/components/responses/RawReply"}
        "201": {$ref: "#/components/responses/Accepted"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/batch:
    post:
      operationId: submitBatch
      security: [{token: []}, {clientToken: []}, {}]
      summary: Store independent submissions together
      description: |
        Each is stored or refused by itself, and has its own receipt. The whole may
        have 10,000 jobs, 262,144 frames and 100,000 entries of `after`. `service` is for those that name none.
        An Idempotency-Key goes only with a single submission.
      parameters:
        - $ref: "#/components/parameters/service"
        - $ref: "#/components/parameters/idempotencyKey"
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Batch"}}}
      responses:
        "200":
          description: A receipt for each submission, in order. Those with `uuids` are synced to disk.
          content: {application/json: {schema: {$ref: "#/components/schemas/Receipts"}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/flows:
    post:
      operationId: submitFlow
      security: [{token: []}, {clientToken: []}, {}]
      summary: Store jobs of several services, all or none
      parameters:
        - $ref: "#/components/parameters/idempotencyKey"
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Flow"}}}
      responses:
        "201":
          description: The jobs are synced to disk.
          content:
            application/json:
              schema:
                type: object
                required: [uuids]
                properties:
                  uuids: {type: array, items: {$ref: "#/components/schemas/UUID"}, description: In the order of `jobs`.}
                  repeated: {type: boolean, description: "The key was in use, so nothing new was stored."}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/wait:
    post:
      operationId: waitForJobs
      security: [{token: []}, {clientToken: []}, {}]
      summary: The outcomes of many jobs, optionally waiting for them
      parameters:
        - $ref: "#/components/parameters/wait"
        - name: until
          in: query
          description: Whether the wait ends with the first job that has ended or is unknown, or with the last.
          schema: {type: string, enum: [any, all], default: any}
      requestBody: {$ref: "#/components/requestBodies/Selection"}
      responses:
        "200":
          description: |
            The jobs that have ended, in the order asked, with about 4 MiB of replies
            at most, or one larger reply. Ask again for those in neither list.
          content:
            application/json:
              schema:
                type: object
                required: [jobs, unknown]
                properties:
                  jobs: {type: array, items: {$ref: "#/components/schemas/Result"}}
                  unknown: {type: array, items: {$ref: "#/components/schemas/UUID"}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/jobs/{uuid}:
    parameters:
      - $ref: "#/components/parameters/uuid"
    get:
      operationId: inspectJob
      security: [{token: []}, {clientToken: []}, {}]
      summary: A job, with the start of its frames
      responses:
        "200":
          description: The job.
          content: {application/json: {schema: {$ref: "#/components/schemas/Detail"}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: closeJob
      security: [{token: []}, {clientToken: []}, {}]
      summary: Forget a job, in any state
      responses:
        "204": {description: "The job is gone, or never was."}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/jobs/{uuid}/status:
    parameters:
      - $ref: "#/components/parameters/uuid"
    get:
      operationId: jobStatus
      security: [{token: []}, {clientToken: []}, {}]
      summary: A job, without its frames
      responses:
        "200":
          description: The job.
          content: {application/json: {schema: {$ref: "#/components/schemas/Report"}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/jobs/{uuid}/cancel:
    parameters:
      - $ref: "#/components/parameters/uuid"
    post:
      operationId: cancelJob
      security: [{token: []}, {clientToken: []}, {}]
      summary: Fail a job that has not ended, and tell its worker to stop
      responses:
        "200":
          description: The job as it now is. One that had ended is unchanged.
          content: {application/json: {schema: {$ref: "#/components/schemas/Job"}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/jobs/{uuid}/retry:
    parameters:
      - $ref: "#/components/parameters/uuid"
    post:
      operationId: retryJob
      summary: Make a failed or scheduled job pending now
      description: A job that has `blocked` or `failed_by` is 409 `conflict`.
      responses:
        "200":
          description: The job as it now is.
          content: {application/json: {schema: {$ref: "#/components/schemas/Job"}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/jobs/{uuid}/reply:
    parameters:
      - $ref: "#/components/parameters/uuid"
    get:
      operationId: jobReply
      security: [{token: []}, {clientToken: []}, {}]
      summary: A job's whole reply, optionally waiting for it
      parameters:
        - $ref: "#/components/parameters/wait"
      responses:
        "200":
          description: The job is done, and has `reply`; or it failed, and `last_error` says why.
          content: {application/json: {schema: {$ref: "#/components/schemas/Result"}}}
        "202":
          description: The job has not ended.
          content: {application/json: {schema: {$ref: "#/components/schemas/Result"}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/jobs/{uuid}/raw:
    parameters:
      - $ref: "#/components/parameters/uuid"
    get:
      operationId: jobRawReply
      security: [{token: []}, {clientToken: []}, {}]
      summary: A job's reply as bytes, optionally waiting for it
      description: A job that failed is 422 `failed`, with its reason. One that has not ended is 409 `conflict`.
      parameters:
        - $ref: "#/components/parameters/wait"
      responses:
        "200": {$ref: "#/components/responses/RawReply"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/jobs/{uuid}/frames/{part}/{index}:
    parameters:
      - $ref: "#/components/parameters/uuid"
      - {name: part, in: path, required: true, schema: {type: string, enum: [request, reply]}}
      - {name: index, in: path, required: true, schema: {type: integer, minimum: 0}}
    get:
      operationId: downloadFrame
      security: [{token: []}, {clientToken: []}, {}]
      summary: One whole frame, unchanged
      responses:
        "200":
          description: The bytes, as an attachment.
          content: {application/octet-stream: {schema: {type: string, format: binary}}}
        default: {$ref: "#/components/responses/Error"}

  /api/v1/work:
    post:
      operationId: work
      security: [{token: []}, {workerToken: []}, {}]
      summary: Report outcomes, renew leases and take jobs
      description: Repeating a call's outcomes is safe. Of a call that is refused as invalid, nothing is applied.
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/WorkRequest"}}}
      responses:
        "200":
          description: The outcomes and checkpoints are synced to disk.
          content: {application/json: {schema: {$ref: "#/components/schemas/WorkResponse"}}}
        default: {$ref: "#/components/responses/Error"}

  /api/v1/bulk/cancel:
    post:
      operationId: cancelJobs
      security: [{token: []}, {clientToken: []}, {}]
      summary: Cancel many jobs
      description: Give either a body, or with the operator's token any filter. Jobs that have ended are left out.
      parameters:
        - $ref: "#/components/parameters/service"
        - $ref: "#/components/parameters/state"
        - $ref: "#/components/parameters/key"
        - $ref: "#/components/parameters/group"
        - $ref: "#/components/parameters/meta"
        - $ref: "#/components/parameters/error"
        - $ref: "#/components/parameters/reason"
        - $ref: "#/components/parameters/retrying"
        - $ref: "#/components/parameters/cursor"
        - $ref: "#/components/parameters/bulkLimit"
        - $ref: "#/components/parameters/dryRun"
      requestBody: {$ref: "#/components/requestBodies/Selection"}
      responses:
        "200": {$ref: "#/components/responses/Bulk"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/bulk/retry:
    post:
      operationId: retryJobs
      summary: Retry many jobs now
      description: |
        Give either a body, or a filter whose `state` is `failed` or `scheduled`. With no
        `state` it takes failed and retrying jobs, and needs a filter other than `service`.
        Only `state=scheduled` starts jobs that were never tried.
      parameters:
        - $ref: "#/components/parameters/service"
        - $ref: "#/components/parameters/state"
        - $ref: "#/components/parameters/key"
        - $ref: "#/components/parameters/group"
        - $ref: "#/components/parameters/meta"
        - $ref: "#/components/parameters/error"
        - $ref: "#/components/parameters/reason"
        - $ref: "#/components/parameters/retrying"
        - $ref: "#/components/parameters/cursor"
        - $ref: "#/components/parameters/bulkLimit"
        - $ref: "#/components/parameters/dryRun"
      requestBody: {$ref: "#/components/requestBodies/Selection"}
      responses:
        "200": {$ref: "#/components/responses/Bulk"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/bulk/close:
    post:
      operationId: closeJobs
      security: [{token: []}, {clientToken: []}, {}]
      summary: Forget many jobs
      description: Give either a body, or with the operator's token any filter.
      parameters:
        - $ref: "#/components/parameters/service"
        - $ref: "#/components/parameters/state"
        - $ref: "#/components/parameters/key"
        - $ref: "#/components/parameters/group"
        - $ref: "#/components/parameters/meta"
        - $ref: "#/components/parameters/error"
        - $ref: "#/components/parameters/reason"
        - $ref: "#/components/parameters/retrying"
        - $ref: "#/components/parameters/cursor"
        - $ref: "#/components/parameters/bulkLimit"
        - $ref: "#/components/parameters/dryRun"
      requestBody: {$ref: "#/components/requestBodies/Selection"}
      responses:
        "200": {$ref: "#/components/responses/Bulk"}
        default: {$ref: "#/components/responses/Error"}

components:
  securitySchemes:
    token:
      type: http
      scheme: bearer
      description: The server's `--http-token`. Only a server with no token at all needs none.
    clientToken: {type: http, scheme: bearer, description: The server's `--http-client-token`.}
    workerToken: {type: http, scheme: bearer, description: The server's `--http-worker-token`.}

  parameters:
    uuid:
      name: uuid
      in: path
      required: true
      description: In either case, with or without dashes.
      schema: {type: string}
    service:
      name: service
      in: query
      description: The name's bytes, percent-encoded, as in `service_ref`.
      schema: {type: string, minLength: 1}
    requiredService:
      name: service
      in: query
      required: true
      description: The name's bytes, percent-encoded, as in `service_ref`.
      schema: {type: string, minLength: 1}
    state:
      name: state
      in: query
      schema: {$ref: "#/components/schemas/State"}
    key:
      name: key
      in: query
      description: The jobs that a submission or flow with this key got.
      schema: {type: string}
    group: {name: group, in: query, schema: {type: string}}
    meta:
      name: meta
      in: query
      description: NAME:VALUE. Repeat it for jobs that have several pairs.
      schema: {type: array, items: {type: string}}
    error:
      name: error
      in: query
      description: A part of `last_error`, in either case.
      schema: {type: string}
    reason:
      name: reason
      in: query
      description: One group of countFailures.
      schema: {type: string, pattern: "^[0-9a-f]{12}$"}
    retrying:
      name: retrying
      in: query
      description: Whether the job is scheduled or pending after an attempt that failed.
      schema: {type: boolean}
    dryRun:
      name: dry_run
      in: query
      description: Count the jobs of a filter, and change none.
      schema: {type: boolean}
    cursor:
      name: cursor
      in: query
      description: The `next` of the call before, which had the same filters.
      schema: {type: string}
    bulkLimit:
      name: limit
      in: query
      description: How many jobs this call looks at.
      schema: {type: integer, minimum: 1, maximum: 10000, default: 1000}
    wait:
      name: wait
      in: query
      description: How long to wait for the job's end; capped at 60s, and cut short under load.
      schema: {$ref: "#/components/schemas/Duration"}
    idempotencyKey:
      name: Idempotency-Key
      in: header
      description: The option `key`, unless the request sets that. It may be in double quotes.
      schema: {type: string}

  requestBodies:
    Selection:
      content:
        application/json:
          schema:
            type: object
            additionalProperties: false
            required: [uuids]
            properties:
              uuids: {type: array, maxItems: 10000, items: {type: string}}

  responses:
    Text:
      description: Plain text.
      content: {text/plain: {schema: {type: string}}}
    Error:
      description: |
        A refusal: 400 invalid, 401 unauthorized, 403 forbidden, 404 unknown-job
        or not-found, 405 method, 409 conflict, 413 too-large, 422 failed,
        429 busy, 503 storage or stopping, 507 full.
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
    Accepted:
      description: |
        The job is synced to disk; `state` tells whether it has ended. If it
        cannot be read back, as when it has been closed already, it is shown
        as pending.
      headers:
        Location: {required: true, schema: {type: string}}
      content: {application/json: {schema: {$ref: "#/components/schemas/Result"}}}
    RawReply:
      description: The reply's frames, joined, as an attachment.
      headers:
        Titanic-Frames: {required: true, description: How many frames it has., schema: {type: integer}}
      content: {application/octet-stream: {schema: {type: string, format: binary}}}
    Pause:
      description: The service as it now is.
      content:
        application/json:
          schema:
            type: object
            required: [service, service_ref, paused]
            properties:
              service: {$ref: "#/components/schemas/ServiceName"}
              service_ref: {$ref: "#/components/schemas/ServiceRef"}
              paused: {type: boolean}
    Bulk:
      description: One call's work. By filter, jobs that came to match after the first call are left alone.
      content:
        application/json:
          schema:
            type: object
            required: [count]
            properties:
              count: {type: integer, description: "Jobs retried, cancelled or closed. By UUID, cancelling counts ended ones too, and closing unknown ones."}
              never_tried: {type: integer, description: "Of a retry by filter: how many were scheduled, and had failed no attempt."}
              next: {type: string, description: "If present, call again with it as `cursor`."}

  schemas:
    State: {type: string, enum: [scheduled, pending, running, done, failed]}
    ServiceName: {type: string, description: Bytes that are not UTF-8 appear as U+FFFD.}
    ServiceRef: {type: string, description: "The exact name, percent-encoded for a query string."}
    Time: {type: string, format: date-time}
    Duration: {type: string, description: "With a unit, such as 500ms, 1h30m or 7d.", example: 30s}
    UUID: {type: string, pattern: "^[0-9a-f]{32}$"}
    Ticket: {type: string, description: "Opaque. It names one hand-out of one job, also after a restart."}
    When: {type: string, enum: [done, ended], description: Which ends of the jobs in `after` let a job run.}
    Meta: {type: object, additionalProperties: {type: string}}
    Error:
      type: object
      required: [code, message]
      properties:
        code:
          type: string
          enum: [invalid, unauthorized, forbidden, unknown-job, not-found, method, conflict, too-large, failed, busy, storage, stopping, full]
        message: {type: string, description: For a person.}

    Frames:
      type: array
      maxItems: 65536
      items:
        oneOf:
          - type: string
          - {type: object, additionalProperties: false, required: [text], properties: {text: {type: string}, size: {type: integer}}}
          - {type: object, additionalProperties: false, required: [base64], properties: {base64: {type: string}, size: {type: integer}}}
    Options:
      description: Those of titanic.submit.
      type: object
      additionalProperties: false
      properties:
        key: {type: string, example: order-17}
        delay: {$ref: "#/components/schemas/Duration"}
        run_at: {$ref: "#/components/schemas/Time"}
        priority: {type: integer, format: int32}
        timeout: {$ref: "#/components/schemas/Duration"}
        max_attempts: {type: integer, minimum: 1}
        ttl: {$ref: "#/components/schemas/Duration"}
        keep: {$ref: "#/components/schemas/Duration"}
        envelope: {type: boolean}
        time_limit: {$ref: "#/components/schemas/Duration"}
        after:
          description: UUIDs of jobs to wait for. In a flow, also names of its earlier jobs.
          type: array
          maxItems: 10000
          items: {type: string}
        when: {$ref: "#/components/schemas/When"}
        inputs: {type: boolean, description: The worker gets the frames of their replies after the body.}
        group: {type: string, description: "Within a service and priority, groups take turns."}
        ordered: {type: boolean, description: "With `group`: its ordered jobs run one at a time, in the order accepted."}
        coalesce: {type: string, description: "While the service's job with this name has not started, replace its body."}
        gather: {type: boolean, description: "With `coalesce`: append the frames instead."}
        meta: {$ref: "#/components/schemas/Meta"}
    Flow:
      type: object
      additionalProperties: false
      required: [jobs]
      properties:
        key: {type: string, description: Makes the request repeatable. The jobs have no `key` of their own.}
        jobs:
          type: array
          minItems: 1
          maxItems: 10000
          items:
            type: object
            additionalProperties: false
            required: [service, frames]
            properties:
              name: {type: string, description: For the `after` of later jobs.}
              service: {type: string}
              frames: {$ref: "#/components/schemas/Frames"}
              options: {$ref: "#/components/schemas/Options"}
    Submission:
      description: A job, which has at least one frame.
      type: object
      additionalProperties: false
      required: [frames]
      properties:
        service: {type: string}
        frames: {$ref: "#/components/schemas/Frames"}
        options: {$ref: "#/components/schemas/Options"}
    Batch:
      type: object
      additionalProperties: false
      required: [submissions]
      properties:
        submissions:
          type: array
          maxItems: 10000
          items:
            description: One job in `frames`, or in `bodies` several that are stored all or none.
            type: object
            additionalProperties: false
            properties:
              service: {type: string}
              frames: {$ref: "#/components/schemas/Frames"}
              bodies: {type: array, minItems: 1, maxItems: 10000, items: {$ref: "#/components/schemas/Frames"}}
              options: {$ref: "#/components/schemas/Options"}
    Receipts:
      type: object
      required: [receipts]
      properties:
        receipts:
          type: array
          items:
            description: It has either `uuids`, one for each job, or `error`.
            type: object
            properties:
              uuids: {type: array, items: {$ref: "#/components/schemas/UUID"}}
              repeated: {type: boolean, description: "The key was in use, so nothing new was stored."}
              error: {$ref: "#/components/schemas/Error"}

    WorkRequest:
      type: object
      additionalProperties: false
      required: [worker]
      properties:
        worker: {type: string, minLength: 1, maxLength: 255, description: A name that tells this worker from others.}
        services: {type: array, maxItems: 1000, items: {type: string}}
        take: {type: integer, minimum: 0, maximum: 10000, default: 0, description: The most jobs to hand out.}
        wait:
          type: string
          description: |
            How long to wait for an entry in `jobs` or `stop`; capped at 60s, and cut short
            under load. A call with outcomes or a checkpoint does not wait.
        lease: {type: string, default: 15s, description: "From 1s to 12h, for the jobs that this call takes or holds."}
        holding:
          type: array
          maxItems: 10000
          items:
            type: object
            additionalProperties: false
            required: [ticket]
            properties:
              ticket: {$ref: "#/components/schemas/Ticket"}
              progress: {type: string, description: Up to 4 KiB.}
              checkpoint: {type: string, description: "Up to 64 KiB, for later attempts."}
        outcomes:
          type: array
          maxItems: 10000
          items:
            description: It has one of `reply`, `retry`, `fail` and `snooze`.
            type: object
            additionalProperties: false
            required: [ticket]
            properties:
              ticket: {$ref: "#/components/schemas/Ticket"}
              reply: {$ref: "#/components/schemas/Frames"}
              retry: {type: string, description: The reason.}
              after: {type: string, description: "With `retry`: a duration, in place of the back-off."}
              fail: {type: string, description: The reason.}
              snooze: {type: string, description: A duration. It spends no attempt; 0s hands the job back.}
    WorkResponse:
      type: object
      required: [jobs, stop]
      properties:
        jobs:
          type: array
          items:
            type: object
            required: [ticket, uuid, service, attempt, frames, checkpoint, meta]
            properties:
              ticket: {$ref: "#/components/schemas/Ticket"}
              uuid: {$ref: "#/components/schemas/UUID"}
              service: {type: string}
              attempt: {type: integer}
              frames: {type: array, items: {$ref: "#/components/schemas/Frame"}}
              checkpoint: {type: string, description: The last that an earlier attempt saved.}
              meta: {$ref: "#/components/schemas/Meta"}
        stop:
          type: array
          items:
            type: object
            required: [ticket, reason]
            properties:
              ticket: {$ref: "#/components/schemas/Ticket"}
              reason: {type: string, enum: [cancelled, time-limit, lost], description: "After `lost`, a reply may still count."}
    Workers:
      type: object
      required: [workers]
      properties:
        workers:
          type: array
          items:
            type: object
            required: [worker, services, last_seen, resting, holding]
            properties:
              worker: {type: string}
              services: {type: array, items: {$ref: "#/components/schemas/ServiceName"}}
              last_seen: {$ref: "#/components/schemas/Time"}
              resting: {type: boolean, description: "It keeps failing while others succeed, and gets few jobs."}
              holding:
                type: array
                items:
                  type: object
                  required: [uuid, service, service_ref, attempt, since, overdue]
                  properties:
                    uuid: {$ref: "#/components/schemas/UUID"}
                    service: {$ref: "#/components/schemas/ServiceName"}
                    service_ref: {$ref: "#/components/schemas/ServiceRef"}
                    attempt: {type: integer}
                    since: {$ref: "#/components/schemas/Time"}
                    progress: {type: string}
                    overdue: {type: boolean, description: "The attempt timed out or was told to stop, and runs on."}

    Job:
      type: object
      required: [uuid, service, service_ref, state, attempts, timeouts, last_error, priority, envelope, size, created_at]
      properties:
        uuid: {$ref: "#/components/schemas/UUID"}
        service: {$ref: "#/components/schemas/ServiceName"}
        service_ref: {$ref: "#/components/schemas/ServiceRef"}
        state: {$ref: "#/components/schemas/State"}
        attempts: {type: integer, description: The one under way included.}
        timeouts: {type: integer, description: Attempts that timed out.}
        last_error: {type: string, description: It stays after a success.}
        priority: {type: integer}
        max_attempts: {type: integer}
        key: {type: string}
        timeout: {type: string}
        keep: {type: string}
        time_limit: {type: string}
        body:
          description: The first 256 bytes of the request, in up to 8 frames. Only a listing has it.
          type: array
          items: {$ref: "#/components/schemas/Frame"}
        held_by:
          description: The workers that are at the job, which may be so after a timeout. Only a listing, Report and Detail have it.
          type: array
          items: {type: string}
        envelope: {type: boolean}
        group: {type: string}
        ordered: {type: boolean}
        coalesce: {type: string}
        gather: {type: boolean}
        meta: {$ref: "#/components/schemas/Meta"}
        when: {$ref: "#/components/schemas/When"}
        inputs: {type: boolean}
        parents: {type: integer, description: How many jobs it comes after.}
        awaited: {type: integer, description: How many of those hold it back.}
        blocked: {type: boolean, description: "It is scheduled because it waits for another job, not for a time."}
        waiting_for:
          description: Up to 100 of the awaited. Only Report and Detail have it.
          type: array
          items: {$ref: "#/components/schemas/UUID"}
        blocked_by:
          description: An awaited parent, or else the first job of its ordered group or coalesce name. Only Report and Detail have it.
          allOf: [{$ref: "#/components/schemas/UUID"}]
        no_worker: {type: boolean, description: "It is pending, and this server knows its service to have no worker. Only Report and Detail have it."}
        failed_by:
          description: The parent whose end failed it.
          allOf: [{$ref: "#/components/schemas/UUID"}]
        size: {type: integer, description: Bytes in the request and the reply.}
        created_at: {$ref: "#/components/schemas/Time"}
        run_at: {$ref: "#/components/schemas/Time"}
        started_at: {$ref: "#/components/schemas/Time"}
        finished_at: {$ref: "#/components/schemas/Time"}
        expires_at: {$ref: "#/components/schemas/Time"}
    Page:
      type: object
      required: [jobs]
      properties:
        jobs: {type: array, items: {$ref: "#/components/schemas/Job"}}
        next: {type: string, description: Absent at the end.}
    Failures:
      type: object
      required: [reasons]
      properties:
        reasons:
          description: The largest first.
          type: array
          items:
            type: object
            required: [reason, pattern, count, example]
            properties:
              reason: {type: string, description: "As a filter, beside the same others and the state, it selects these jobs."}
              pattern: {type: string, description: "Their last error, with # for numbers and IDs."}
              count: {type: integer}
              example: {$ref: "#/components/schemas/UUID"}
              latest: {$ref: "#/components/schemas/Time"}
        next: {type: string, description: Absent at the end.}
    Result:
      allOf:
        - $ref: "#/components/schemas/Job"
        - type: object
          properties:
            reply: {type: array, items: {$ref: "#/components/schemas/Frame"}}
    Report:
      allOf:
        - $ref: "#/components/schemas/Job"
        - type: object
          required: [history]
          properties:
            worker: {type: string, description: "That of the latest attempt, if it is known."}
            progress: {type: string, description: What the worker last reported.}
            checkpoint: {type: string, description: The last that a worker saved.}
            after:
              description: Up to 100 of its parents, the awaited first.
              type: array
              items:
                type: object
                required: [uuid]
                properties:
                  uuid: {$ref: "#/components/schemas/UUID"}
                  end: {type: string, enum: [done, failed, closed], description: Absent until it ends. `closed` means before it ended.}
            children: {type: array, items: {$ref: "#/components/schemas/UUID"}, description: Up to 100 jobs that come after it.}
            more_children: {type: boolean}
            history:
              description: The last ten attempts that ended, oldest first.
              type: array
              maxItems: 10
              items:
                type: object
                required: [attempt, worker, result, error]
                properties:
                  attempt: {type: integer, description: "A snooze spends none, so a number may be repeated."}
                  worker: {type: string, description: Empty if it is not known.}
                  started_at: {$ref: "#/components/schemas/Time"}
                  ended_at: {$ref: "#/components/schemas/Time"}
                  result: {type: string, enum: [succeeded, retry, failed, timeout, lost, time-limit, snoozed, cancelled]}
                  error: {type: string}
    Detail:
      allOf:
        - $ref: "#/components/schemas/Report"
        - type: object
          required: [request]
          properties:
            request: {$ref: "#/components/schemas/Preview"}
            reply: {$ref: "#/components/schemas/Preview"}
    Preview:
      description: The first 4,096 bytes of each of the first 32 frames.
      type: object
      required: [count, size, frames]
      properties:
        count: {type: integer, description: Of all the frames.}
        size: {type: integer, description: Of all the frames.}
        frames: {type: array, maxItems: 32, items: {$ref: "#/components/schemas/Frame"}}
        error: {type: string, description: Why the frames cannot be read.}
    Frame:
      description: It has `text` if it is printable UTF-8, and otherwise `base64`.
      type: object
      required: [size]
      properties:
        size: {type: integer, description: Of the whole frame.}
        text: {type: string}
        base64: {type: string, format: byte}
        truncated: {type: boolean}

    Status:
      type: object
      required: [version, now, problems, brokers, disk, counts, services]
      properties:
        version: {type: string}
        now: {$ref: "#/components/schemas/Time"}
        problems: {type: array, items: {type: string}, description: Why the server is not ready; empty if it is.}
        brokers:
          type: array
          items:
            type: object
            required: [endpoint, reached]
            properties:
              endpoint: {type: string}
              reached: {type: boolean}
        star: {type: string, description: The built-in broker's Binary Star state.}
        disk:
          type: object
          required: [allocated, reusable]
          properties:
            allocated: {type: integer}
            reusable: {type: integer}
        counts: {$ref: "#/components/schemas/Counts"}
        services: {type: array, items: {$ref: "#/components/schemas/Service"}}
    Counts:
      type: object
      required: [scheduled, pending, running, done, failed]
      properties:
        scheduled: {type: integer}
        pending: {type: integer}
        running: {type: integer}
        done: {type: integer}
        failed: {type: integer}
    Service:
      type: object
      required: [service, service_ref, paused, counts, bytes, oldest_pending_seconds, done_per_second, workers, held]
      properties:
        service: {$ref: "#/components/schemas/ServiceName"}
        service_ref: {$ref: "#/components/schemas/ServiceRef"}
        paused: {type: boolean}
        counts: {$ref: "#/components/schemas/Counts"}
        bytes: {type: integer}
        oldest_pending_seconds: {type: number, description: 0 if no job is pending.}
        done_per_second: {type: number, description: "On this server, over the last ten seconds."}
        workers:
          type: object
          required: [presence]
          properties:
            presence: {type: string, enum: [unknown, none, some]}
            count: {type: integer, description: Only Titanic's broker counts workers.}
        held: {type: integer, description: "Attempts of this server that timed out or were told to stop, and run on."}
        stuck:
          description: Present if something keeps the jobs from getting done.
          type: object
          required: [reason, message]
          properties:
            reason: {type: string, enum: [paused, store-unwritable, broker-away, no-workers, failing]}
            message: {type: string}
        held_back:
          description: Present if a limit makes jobs wait, or a quota keeps new ones out.
          type: object
          required: [reason, message]
          properties:
            reason: {type: string, enum: [quota, rate, concurrency, group-concurrency, blocked-group]}
            message: {type: string}
    PeriodicList:
      type: object
      required: [periodic]
      properties:
        periodic:
          type: array
          items:
            type: object
            required: [name, cron, time_zone, service, service_ref, skip_overlap]
            properties:
              name: {type: string}
              cron: {type: string}
              time_zone: {type: string}
              service: {$ref: "#/components/schemas/ServiceName"}
              service_ref: {$ref: "#/components/schemas/ServiceRef"}
              skip_overlap: {type: boolean}
              next: {type: string, format: date-time, description: Absent if no tick is in sight.}
              last: {type: string, format: date-time, description: "The last tick that submitted a job, or the last run by hand."}
              last_uuid: {$ref: "#/components/schemas/UUID"}
              last_state: {$ref: "#/components/schemas/StateOrClosed"}
    StateOrClosed: {type: string, enum: [scheduled, pending, running, done, failed, closed]}
    Graph:
      type: object
      required: [steps, truncated]
      properties:
        truncated: {type: boolean, description: Some jobs are left out.}
        steps:
          description: |
            By depth. A step is one job, or else over four of one service and depth, or all
            that would give a depth more than twelve steps.
          type: array
          items:
            type: object
            required: [depth, after, jobs]
            properties:
              depth: {type: integer, description: Greater than that of each step before it.}
              after: {type: array, items: {type: integer}, description: Indexes of the steps that it comes after.}
              jobs:
                type: array
                items:
                  type: object
                  required: [uuid, service, service_ref, state]
                  properties:
                    uuid: {$ref: "#/components/schemas/UUID"}
                    service: {$ref: "#/components/schemas/ServiceName"}
                    service_ref: {type: string, description: "As elsewhere. Both are empty for a job that is closed."}
                    state: {$ref: "#/components/schemas/StateOrClosed"}
                    last_error: {type: string, description: Up to 200 bytes of it.}
                    after: {type: array, items: {$ref: "#/components/schemas/UUID"}, description: Its parents in the graph.}
                    parents: {type: integer, description: How many it has in all.}
                    awaited: {type: integer, description: How many of those hold it back.}
                    more_children: {type: boolean, description: Some jobs that come after it may be left out.}
    Throughput:
      type: object
      required: [end, step_seconds, submitted, succeeded, unsuccessful]
      properties:
        end: {$ref: "#/components/schemas/Time"}
        step_seconds: {type: number}
        submitted: {type: array, items: {type: integer}, description: Jobs.}
        succeeded: {type: array, items: {type: integer}, description: Attempts.}
        unsuccessful: {type: array, items: {type: integer}, description: Attempts.}
