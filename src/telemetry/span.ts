import * as otel from '@opentelemetry/api'
import { typeOf } from './labels.js'
import { describe } from './log.js'

export type Attributes = Record<string, string | number | boolean | string[] | undefined>

const OWN = otel.createContextKey('herdless.span')

/** A trace id and span id as text, which can be stored with an entry or sent to another process. */
export type SpanRef = string

export function linksTo(ref: SpanRef | undefined, relation: string): otel.Link[] {
  const [, traceId, spanId] = /^([\da-f]{32})-([\da-f]{16})$/.exec(ref ?? '') ?? []
  if (!traceId || !spanId) return []
  const context = { traceId, spanId, traceFlags: otel.TraceFlags.SAMPLED }
  return [{ context, attributes: { 'herdless.link': relation } }]
}

/** A thin wrapper around an OpenTelemetry span. */
export class Span {
  readonly context: otel.Context

  static active(): Span | undefined {
    const span = otel.context.active().getValue(OWN) as Span | undefined
    return span?.inner.isRecording() ? span : undefined
  }

  constructor(
    private readonly inner: otel.Span,
    parent: otel.Context,
    private readonly onError: (error: unknown) => void,
  ) {
    this.context = otel.trace.setSpan(parent, inner).setValue(OWN, this)
  }

  /** Undefined if the span is not sampled, because a link to it would lead nowhere. */
  get ref(): SpanRef | undefined {
    const { traceId, spanId, traceFlags } = this.inner.spanContext()
    return traceFlags & Number(otel.TraceFlags.SAMPLED) ? `${traceId}-${spanId}` : undefined
  }

  /** The request headers that make a server's span for that request a child of this one. */
  get headers(): Record<string, string> {
    const headers: Record<string, string> = {}
    otel.propagation.inject(otel.propagation.deleteBaggage(this.context), headers)
    // The caller's baggage is the app's data, and stays as it was sent.
    delete headers.baggage
    return headers
  }

  set(attributes: Attributes): this {
    this.inner.setAttributes(attributes)
    return this
  }

  event(name: string, attributes: Attributes): this {
    this.inner.addEvent(name, attributes)
    return this
  }

  link(ref: SpanRef | undefined, relation: string): this {
    // Older SDKs cannot add a link after a span has started.
    this.inner.addLinks?.(linksTo(ref, relation))
    return this
  }

  /** Marks the span as failed when there is no error object to record. */
  failAs(type: string, message?: string): this {
    this.inner.setStatus({ code: otel.SpanStatusCode.ERROR, message })
    return this.set({ 'error.type': type })
  }

  fail(error: unknown): this {
    this.inner.recordException(error instanceof Error ? error : describe(error))
    return this.failAs(typeOf(error), describe(error))
  }

  /**
   * Pass `at` if the span was given a start time. Otherwise the SDK rounds the end to a whole
   * millisecond, which may be before the start.
   */
  end(at?: number): void {
    try {
      this.inner.end(at)
    } catch (error) {
      this.onError(error)
    }
  }
}

/** Runs `work` so that any spans it starts are children of `span`. */
export function within<T>(span: Span | undefined, work: () => T): T {
  return span ? otel.context.with(span.context, work) : work()
}

/**
 * The context key with which the OpenTelemetry SDK and its instrumentations suppress tracing. The
 * name is copied from `@opentelemetry/core`, and is not part of the public API.
 */
const SUPPRESSED = otel.createContextKey('OpenTelemetry SDK Context Key SUPPRESS_TRACING')

/** Runs `work` with tracing suppressed, so that listing entries does not create a span for each. */
export function untraced<T>(work: () => T): T {
  return otel.context.with(otel.ROOT_CONTEXT.setValue(SUPPRESSED, true), work)
}
