import * as otel from '@opentelemetry/api'
import { typeOf } from './labels.js'
import { describe } from './log.js'

export type Attributes = Record<string, string | number | boolean | string[] | undefined>

const OWN = otel.createContextKey('herdless.span')

/** A span's ids as text, which can be stored with an entry or sent to another process. */
export type SpanRef = string

export function linksTo(ref: SpanRef | undefined, relation: string): otel.Link[] {
  const [, traceId, spanId] = /^([\da-f]{32})-([\da-f]{16})$/.exec(ref ?? '') ?? []
  if (!traceId || !spanId) return []
  const context = { traceId, spanId, traceFlags: otel.TraceFlags.SAMPLED }
  return [{ context, attributes: { 'herdless.link': relation } }]
}

/** An OpenTelemetry span, as the cache uses one. */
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

  /** Undefined if it is not sampled, since a link to it would lead nowhere. */
  get ref(): SpanRef | undefined {
    const { traceId, spanId, traceFlags } = this.inner.spanContext()
    return traceFlags & Number(otel.TraceFlags.SAMPLED) ? `${traceId}-${spanId}` : undefined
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
    // An older SDK cannot add a link to a span that has started.
    this.inner.addLinks?.(linksTo(ref, relation))
    return this
  }

  /** For a failure with no error to show. */
  failAs(type: string, message?: string): this {
    this.inner.setStatus({ code: otel.SpanStatusCode.ERROR, message })
    return this.set({ 'error.type': type })
  }

  fail(error: unknown): this {
    this.inner.recordException(error instanceof Error ? error : describe(error))
    return this.failAs(typeOf(error), describe(error))
  }

  /** `at` goes with a given start, or the SDK ends on a whole millisecond, perhaps an earlier one. */
  end(at?: number): void {
    try {
      this.inner.end(at)
    } catch (error) {
      this.onError(error)
    }
  }
}

/** Spans that `work` starts are children of `span`. */
export function within<T>(span: Span | undefined, work: () => T): T {
  return span ? otel.context.with(span.context, work) : work()
}

/** The SDK's own key, which instrumentations obey too. */
const SUPPRESSED = otel.createContextKey('OpenTelemetry SDK Context Key SUPPRESS_TRACING')

/** So that a listing does not make a span for each entry. */
export function untraced<T>(work: () => T): T {
  return otel.context.with(otel.ROOT_CONTEXT.setValue(SUPPRESSED, true), work)
}
