import { type Context, context, type Span, trace } from '@opentelemetry/api'

/** What the SDK's spans tell beyond the API, in its versions 2 and 1. */
type Parented = Span & { parentSpanContext?: { spanId: string }; parentSpanId?: string }

/** The span that was active before a middleware's own, if an instrumentation gave it one. */
export function spanAbove(entered: Context): string | undefined {
  const span: Parented | undefined = trace.getSpan(entered)
  return span?.parentSpanContext?.spanId ?? span?.parentSpanId
}

/**
 * The Express instrumentation wraps `next` so that it goes back to the span `above`, which would
 * put the handler's spans beside the cache's run. This calls it in a context that stays put.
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
