import { type Context, context, type Span, trace } from '@opentelemetry/api'

/** Parent fields of OpenTelemetry SDK spans (v2 and v1), which are not part of the API. */
type Parented = Span & { parentSpanContext?: { spanId: string }; parentSpanId?: string }

/** Returns the id of the parent of the span that instrumentation created for this middleware. */
export function spanAbove(entered: Context): string | undefined {
  const span: Parented | undefined = trace.getSpan(entered)
  return span?.parentSpanContext?.spanId ?? span?.parentSpanId
}

/**
 * The Express instrumentation wraps `next` to restore the span `above`, which would make the
 * handler's spans siblings of the cache's span. This calls `next` in a context that ignores that.
 */
export function nextWithin(next: () => void, above: string): void {
  const active = context.active()
  const pinned: Context = {
    getValue: (key) => active.getValue(key),
    deleteValue: (key) => active.deleteValue(key),
    setValue(key, value) {
      const isReturn = (value as Partial<Span> | undefined)?.spanContext?.().spanId === above
      return isReturn ? active : active.setValue(key, value)
    },
  }
  context.with(pinned, next)
}
