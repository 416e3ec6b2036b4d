import type { Overview } from '../../../src/operations/overview.js'
import { type Child, fill, h, notice } from './dom.js'

export interface Outcome {
  readonly tone: 'ok' | 'warn' | 'bad'
  readonly text: Child
  /** True if it tells of work that is queued, and so holds only until the queues are empty. */
  readonly isQueued?: boolean
}

/** Traffic refills the cache, so a success soon stops describing it. */
const SUCCESS_MS = 20_000

const element = h('div', 'outcome')
let timer: ReturnType<typeof setTimeout> | undefined
let queuedAt = Infinity

const hasQueues = ({ processes, silent, cutOff }: Overview) =>
  cutOff ||
  silent > 0 ||
  processes.some(
    ({ health: { status, tiers, cdn } }) =>
      status !== 'ok' || cdn?.queued || tiers.some((tier) => tier.queuedInvalidations > 0),
  )

/** The result of the last invalidation. It stays in view however far the page is scrolled. */
export const outcome = {
  element,

  clear(this: void): void {
    clearTimeout(timer)
    queuedAt = Infinity
    fill(element)
  },

  show({ tone, text, isQueued }: Outcome): void {
    outcome.clear()
    const dismiss = h('button', { className: 'link', onclick: outcome.clear }, 'Dismiss')
    fill(element, notice(tone, h('span', '', text), dismiss))
    if (isQueued) queuedAt = performance.now()
    if (tone === 'ok') timer = setTimeout(outcome.clear, SUCCESS_MS)
  },

  /** Figures that were asked for before the invalidation say nothing about it. */
  refresh(overview: Overview, askedAt: number): void {
    if (askedAt > queuedAt && !hasQueues(overview)) outcome.clear()
  },
}
