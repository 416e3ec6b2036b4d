import type { Attributes, HrTime, Link, SpanContext, SpanStatus } from '@opentelemetry/api'
import { BoundedMap } from '../../src/eviction/bounded-map.js'
import { offset } from '../../src/operations/selection.js'
import { count, fields, text } from '../../src/options/check.js'

/** The fields that we read from `ReadableSpan`, in versions 1 and 2 of the OpenTelemetry SDK. */
interface EndedSpan {
  readonly name: string
  spanContext(): SpanContext
  readonly parentSpanContext?: SpanContext | undefined
  readonly parentSpanId?: string | undefined
  readonly startTime: HrTime
  readonly duration: HrTime
  readonly status: SpanStatus
  readonly attributes: Attributes
  readonly links: readonly Link[]
}

/** An OpenTelemetry span processor. */
export interface TraceRecorder {
  onStart(): void
  onEnd(span: EndedSpan): void
  forceFlush(): Promise<void>
  shutdown(): Promise<void>
}

export interface TraceRecorderOptions {
  /**
   * How many recent traces to keep. As many again are kept of notable ones, such as misses and
   * failures. Default: 200.
   */
  maxTraces?: number
  /** The most spans to keep for one trace. Default: 100. */
  maxSpans?: number
}

export interface KeptSpan {
  readonly id: string
  readonly parent: string | undefined
  readonly name: string
  /** In milliseconds since 1970. */
  readonly start: number
  readonly ms: number
  readonly failed: boolean
  readonly attributes: Readonly<Record<string, string>>
  readonly links: readonly { trace: string; span: string; relation: string }[]
  /** How many attributes and links were not kept. */
  readonly omitted: number
}

export interface Trace {
  readonly id: string
  readonly spans: KeptSpan[]
  dropped: number
}

const MAX_ATTRIBUTES = 32
const MAX_LINKS = 8
const MAX_TEXT = 256
// Only this many waiters on one run count as notable, or a stampede would evict all other traces.
const WAITERS_KEPT = 5
const ERROR = 2
const PAGE = 50
const MAX_LINKED = 100

const checkPage = fields({ result: text, offset, until: count })

const millis = ([seconds, nanos]: HrTime) => seconds * 1e3 + nanos / 1e6
const short = (value: unknown) => {
  const whole = String(value)
  return whole.length > MAX_TEXT ? `${whole.slice(0, MAX_TEXT - 1)}…` : whole
}
const isOwn = ({ name }: KeptSpan) => name.startsWith('herdless.')
const isMain = ({ name }: KeptSpan) => /^herdless\.(?:request|value|refresh|invalidate)$/.test(name)

function keep(span: EndedSpan): KeptSpan {
  const attributes = Object.entries(span.attributes)
  const omitted =
    attributes.splice(MAX_ATTRIBUTES).length + Math.max(0, span.links.length - MAX_LINKS)
  if (span.status.message) attributes.push(['error.message', span.status.message])
  return {
    id: span.spanContext().spanId,
    parent: span.parentSpanContext?.spanId ?? span.parentSpanId,
    name: short(span.name),
    start: millis(span.startTime),
    ms: millis(span.duration),
    failed: Number(span.status.code) === ERROR,
    attributes: Object.fromEntries(attributes.map(([name, value]) => [short(name), short(value)])),
    links: span.links.slice(0, MAX_LINKS).map(({ context, attributes }) => ({
      trace: context.traceId,
      span: context.spanId,
      relation: short(attributes?.['herdless.link'] ?? 'link'),
    })),
    omitted,
  }
}

function summaryOf({ id, spans }: Trace) {
  const main = spans.filter(isMain).sort((a, b) => a.start - b.start)[0]
  if (!main) return []
  const { attributes } = main
  const start = Math.min(...spans.map((span) => span.start))
  const url = spans.find((span) => span.attributes['url.path'])?.attributes['url.path']
  return {
    id,
    name: url ?? attributes['http.route'] ?? attributes['herdless.name'] ?? '',
    result:
      attributes['herdless.result'] ??
      attributes['herdless.operation'] ??
      main.name.slice('herdless.'.length),
    reason: attributes['herdless.reason'],
    start,
    ms: Math.max(...spans.map((span) => span.start + span.ms)) - start,
    failed: spans.some((span) => span.failed),
  }
}

export type TraceSummary = Exclude<ReturnType<typeof summaryOf>, never[]>

export interface TracePage {
  readonly items: readonly TraceSummary[]
  readonly total: number
  /** When the newest trace ended. Passing it back keeps new traces from shifting the pages. */
  readonly until: number | undefined
  /** The items' traces and those that they link to, since the next call may reach another process. */
  readonly traces: readonly Trace[]
}

export class Recorder implements TraceRecorder {
  readonly #recent: BoundedMap<Trace>
  /** Kept separately, because hits would otherwise evict the misses that they link to. */
  readonly #notable: BoundedMap<Trace>
  readonly #waiters: BoundedMap<number>
  /** What an operator has seen listed. Traffic evicts the others in seconds, but never these. */
  readonly #shown: BoundedMap<Trace>
  readonly #maxListed: number

  constructor(
    maxTraces: number,
    private readonly maxSpans: number,
  ) {
    this.#recent = new BoundedMap(maxTraces)
    this.#notable = new BoundedMap(maxTraces)
    this.#waiters = new BoundedMap(maxTraces)
    this.#maxListed = 2 * maxTraces
    this.#shown = new BoundedMap(this.#maxListed + MAX_LINKED)
  }

  onStart(): void {}

  onEnd(ended: EndedSpan): void {
    const id = ended.spanContext().traceId
    const span = keep(ended)
    const trace = this.get(id) ?? { id, spans: [], dropped: 0 }
    this.#recent.set(id, trace)
    // Over the limit, drop the earliest span, preferring one that is not ours. Outer spans end last
    // and are the most informative.
    if (trace.spans.push(span) > this.maxSpans) {
      trace.spans.splice(
        Math.max(
          0,
          trace.spans.findIndex((one) => !isOwn(one)),
        ),
        1,
      )
      trace.dropped++
    }
    // Reading a linked trace marks it as recently used, which delays its eviction.
    for (const link of span.links) this.get(link.trace)
    if (isMain(span) && this.#isNotable(span)) this.#notable.set(id, trace)
  }

  forceFlush = () => Promise.resolve()
  shutdown = () => Promise.resolve()

  get(id: string): Trace | undefined {
    return this.#notable.get(id) ?? this.#recent.get(id) ?? this.#shown.nodeOf(id)?.value
  }

  /** Returns a trace for display, and keeps it for as long as it is among the last shown. */
  show(id: string): Trace | undefined {
    const trace = this.get(id)
    if (trace) this.#shown.set(id, trace)
    return trace
  }

  page(options: unknown): TracePage {
    const { result, offset = 0, until } = checkPage(options, '')
    const endOf = ({ start, ms }: TraceSummary) => Math.ceil(start + ms)
    const all = this.list()
      .filter((one) => one.result === (result ?? one.result) && endOf(one) <= (until ?? Infinity))
      .slice(0, this.#maxListed)
    // The later pages are kept too, or they would be gone by the time Next is pressed.
    const kept = all.toReversed().flatMap(({ id }) => this.get(id) ?? [])
    for (const trace of kept) this.#shown.set(trace.id, trace)
    const items = all.slice(offset, offset + PAGE)
    const listed = items.flatMap(({ id }) => this.show(id) ?? [])
    const links = listed.flatMap(({ spans }) => spans.flatMap((span) => span.links))
    const linked = [...new Set(links.map(({ trace }) => trace))]
      .slice(0, MAX_LINKED)
      .flatMap((id) => this.show(id) ?? [])
    return {
      items,
      total: all.length,
      until: until ?? (all.reduce((last, one) => Math.max(last, endOf(one)), 0) || undefined),
      traces: [...new Set([...listed, ...linked])],
    }
  }

  /** Lists the traces that involve the cache, newest first. */
  list(): TraceSummary[] {
    const traces = new Map(
      [this.#shown, this.#notable, this.#recent].flatMap((kept) => [...kept.entries()]),
    )
    return [...traces.values()]
      .flatMap(summaryOf)
      .sort((a, b) => b.start - a.start || (a.id < b.id ? -1 : 1))
  }

  #isNotable({ attributes, links, failed }: KeptSpan): boolean {
    const result = attributes['herdless.result']
    if (result !== 'collapsed') return failed || (result !== 'hit' && result !== 'bypass')
    const leader = links[0]?.span ?? ''
    const before = this.#waiters.get(leader) ?? 0
    this.#waiters.set(leader, before + 1)
    return before < WAITERS_KEPT
  }
}

/**
 * A span processor that keeps this process's recent traces for the dashboard.
 *
 * @example
 * const traces = traceRecorder()
 * new NodeTracerProvider({ spanProcessors: [traces] }).register()
 */
export function traceRecorder(options: TraceRecorderOptions = {}): TraceRecorder {
  const { maxTraces = 200, maxSpans = 100 } = fields({ maxTraces: count, maxSpans: count })(
    options,
    'traceRecorder',
  )
  return new Recorder(maxTraces, maxSpans)
}
