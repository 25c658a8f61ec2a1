openapi: 3.0.3
info:
  title: Titanic operator API
  version: "1"
  description: |
    Submit, inspect and mend jobs. Responses may gain fields. Unknown query
    parameters and unknown fields in a request's body are refused.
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
      summary: What this server did in the last five minutes
      parameters:
        - $ref: "#/components/parameters/service"
      responses:
        "200":
          description: Counts per step, oldest first.
          content: {application/json: {schema: {$ref: "#/components/schemas/Throughput"}}}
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
      summary: List jobs
      description: Within one service and state, roughly oldest first.
      parameters:
        - $ref: "#/components/parameters/service"
        - $ref: "#/components/parameters/state"
        - $ref: "#/components/parameters/cursor"
        - {name: limit, in: query, schema: {type: integer, minimum: 1, maximum: 1000, default: 50}}
      responses:
        "200":
          description: One page.
          content: {application/json: {schema: {$ref: "#/components/schemas/Page"}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: submitJob
      summary: Store a job, and optionally wait for it
      description: Name the service in the body or in the query, not in both.
      parameters:
        - $ref: "#/components/parameters/service"
        - $ref: "#/components/parameters/wait"
      requestBody:
        required: true
        content: {application/json: {schema: {$ref: "#/components/schemas/Submission"}}}
      responses:
        "201":
          description: |
            The job is synced to disk; `state` tells whether it has ended. If it
            cannot be read back, as when it has been closed already, it is shown
            as pending.
          headers:
            Location: {required: true, schema: {type: string}}
          content: {application/json: {schema: {$ref: "#/components/schemas/Result"}}}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/jobs/{uuid}:
    parameters:
      - $ref: "#/components/parameters/uuid"
    get:
      operationId: inspectJob
      summary: A job, with the start of its frames
      responses:
        "200":
          description: The job.
          content: {application/json: {schema: {$ref: "#/components/schemas/Detail"}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: closeJob
      summary: Forget a job, in any state
      responses:
        "204": {description: "The job is gone, or never was."}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/jobs/{uuid}/retry:
    parameters:
      - $ref: "#/components/parameters/uuid"
    post:
      operationId: retryJob
      summary: Make a failed or scheduled job pending now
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
  /api/v1/jobs/{uuid}/frames/{part}/{index}:
    parameters:
      - $ref: "#/components/parameters/uuid"
      - {name: part, in: path, required: true, schema: {type: string, enum: [request, reply]}}
      - {name: index, in: path, required: true, schema: {type: integer, minimum: 0}}
    get:
      operationId: downloadFrame
      summary: One whole frame, unchanged
      responses:
        "200":
          description: The bytes, as an attachment.
          content: {application/octet-stream: {schema: {type: string, format: binary}}}
        default: {$ref: "#/components/responses/Error"}

  /api/v1/bulk/retry:
    post:
      operationId: retryJobs
      summary: Retry many jobs now
      description: Give either a body, or a query whose `state` is `failed` or `scheduled`.
      parameters:
        - $ref: "#/components/parameters/service"
        - $ref: "#/components/parameters/state"
        - $ref: "#/components/parameters/cursor"
        - $ref: "#/components/parameters/bulkLimit"
      requestBody: {$ref: "#/components/requestBodies/Selection"}
      responses:
        "200": {$ref: "#/components/responses/Bulk"}
        default: {$ref: "#/components/responses/Error"}
  /api/v1/bulk/close:
    post:
      operationId: closeJobs
      summary: Forget many jobs
      description: Give either a body, or a query with `service`, `state` or both.
      parameters:
        - $ref: "#/components/parameters/service"
        - $ref: "#/components/parameters/state"
        - $ref: "#/components/parameters/cursor"
        - $ref: "#/components/parameters/bulkLimit"
      requestBody: {$ref: "#/components/requestBodies/Selection"}
      responses:
        "200": {$ref: "#/components/responses/Bulk"}
        default: {$ref: "#/components/responses/Error"}

components:
  securitySchemes:
    token:
      type: http
      scheme: bearer
      description: The server's `--http-token`, if it has one.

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
    cursor:
      name: cursor
      in: query
      description: The `next` of the call before, which had the same service and state.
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
      schema: {type: string, example: 30s}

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
        or not-found, 405 method, 409 conflict, 413 too-large, 429 busy,
        503 storage, 507 full.
      content:
        application/json:
          schema:
            type: object
            required: [code, message]
            properties:
              code:
                type: string
                enum: [invalid, unauthorized, forbidden, unknown-job, not-found, method, conflict, too-large, busy, storage, full]
              message: {type: string, description: For a person.}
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
              count: {type: integer, description: "Jobs retried or closed. Closing by UUID counts unknown ones too."}
              next: {type: string, description: "If present, call again with it as `cursor`."}

  schemas:
    State: {type: string, enum: [scheduled, pending, running, done, failed]}
    ServiceName: {type: string, description: Bytes that are not UTF-8 appear as U+FFFD.}
    ServiceRef: {type: string, description: "The exact name, percent-encoded for a query string."}
    Time: {type: string, format: date-time}

    Submission:
      type: object
      additionalProperties: false
      required: [frames]
      properties:
        service: {type: string}
        frames:
          type: array
          minItems: 1
          maxItems: 65536
          items:
            oneOf:
              - type: string
              - {type: object, additionalProperties: false, required: [text], properties: {text: {type: string}}}
              - {type: object, additionalProperties: false, required: [base64], properties: {base64: {type: string}}}
        options:
          description: Those of titanic.submit.
          type: object
          additionalProperties: false
          properties:
            key: {type: string, example: order-17}
            delay: {type: string, example: 90s}
            run_at: {$ref: "#/components/schemas/Time"}
            priority: {type: integer, format: int32}
            timeout: {type: string, example: 10m}
            max_attempts: {type: integer, minimum: 1}
            ttl: {type: string, example: 1h}
            keep: {type: string, example: 24h}
            envelope: {type: boolean}

    Job:
      type: object
      required: [uuid, service, service_ref, state, attempts, timeouts, last_error, priority, envelope, size, created_at]
      properties:
        uuid: {type: string, pattern: "^[0-9a-f]{32}$"}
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
        envelope: {type: boolean}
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
    Result:
      allOf:
        - $ref: "#/components/schemas/Job"
        - type: object
          properties:
            reply: {type: array, items: {$ref: "#/components/schemas/Frame"}}
    Detail:
      allOf:
        - $ref: "#/components/schemas/Job"
        - type: object
          required: [request]
          properties:
            history: {type: array, items: {type: object}}
            progress: {type: string, description: What the worker last reported on the feed.}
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
      required: [service, service_ref, paused, counts, bytes, oldest_pending_seconds, done_per_second, workers]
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
        stuck:
          description: Present if something keeps the jobs from getting done.
          type: object
          required: [reason, message]
          properties:
            reason: {type: string, enum: [paused, store-unwritable, broker-away, no-workers, failing]}
            message: {type: string}
    Throughput:
      type: object
      required: [end, step_seconds, submitted, succeeded, unsuccessful]
      properties:
        end: {$ref: "#/components/schemas/Time"}
        step_seconds: {type: number}
        submitted: {type: array, items: {type: integer}, description: Jobs.}
        succeeded: {type: array, items: {type: integer}, description: Attempts.}
        unsuccessful: {type: array, items: {type: integer}, description: Attempts.}
