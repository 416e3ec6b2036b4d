import { checkerOf } from '../../checking/checker.js'
import {
  EVERYTHING,
  type Invalidation,
  invalidationOf,
  sizeOf,
  tagPattern,
} from '../../entry/invalidation.js'
import { decodeBody } from '../../http/decoding.js'
import { combined } from '../../http/fields.js'
import type { Head } from '../../http/head.js'
import { groupsIn } from '../../http/tag-fields.js'
import { splitTarget } from '../../http/target.js'
import { credentialValues, credentialTags } from '../../observe/caller.js'
import { unwatchedHeaders } from '../../observe/headers.js'
import { Template } from '../../rules/template.js'
import type { InvalidationSource } from '../../telemetry/invalidation.js'
import type { Exchange } from '../../wire/exchange.js'
import { type WriteGate, writeListeners } from '../../wire/hold.js'
import { pathBelow, rewriteOf } from '../match/destination.js'
import type { Mount } from '../mount.js'
import { stateOf } from '../request-state.js'
import { WriteRules } from './write-rules.js'

interface Plan {
  /** A hard invalidation, a soft one, or both. */
  readonly steps: readonly Invalidation[]
  /** False for a POST that no rule mentions. Other processes hear of it in a batch. */
  readonly awaited: boolean
}

const patternsFor = (globs: string[]) => (globs.length > 0 ? [tagPattern([...new Set(globs)])] : [])

/** Invalidates what a write request changed, before the client receives the response. */
export class WriteInvalidator implements WriteGate {
  readonly #rules: WriteRules
  readonly #parent: InvalidationSource['parent']
  /** A write such as a logout may end what its credentials allow. */
  readonly #credentialTags: readonly string[]
  #plan: Plan | undefined
  #cancelWait: (() => void) | undefined

  constructor(
    private readonly mount: Mount,
    private readonly exchange: Exchange,
    private readonly route = exchange.route(),
  ) {
    stateOf(exchange.incoming).isGated = true
    for (const listener of writeListeners) listener(exchange.outgoing)
    this.#rules = new WriteRules(mount, exchange, route)
    const { hasAuto, defaults } = mount.ruleSet
    const headers = unwatchedHeaders(exchange.incoming)
    this.#credentialTags = hasAuto ? credentialTags(credentialValues(defaults, headers)) : []
    this.#parent = mount.engine.reporter.tracing.context
    if (!mount.ruleSet.checks) return
    const ended = checkerOf(mount.engine).noteWrite()
    exchange.outgoing.once('close', () => {
      const hasWritten = exchange.outgoing.statusCode < 400 && !stateOf(exchange.incoming).isSafe
      ended(hasWritten ? mount.evidence.nameOfWrite(exchange, route) : undefined)
    })
  }

  answered(head: Head, whole?: { view(): Buffer }): Promise<unknown> | undefined {
    const state = stateOf(this.exchange.incoming)
    const { bodyBytes } = this.mount.limits
    const body = () => whole && decodeBody(whole.view(), head.get('content-encoding'), bodyBytes)
    state.isSafe ||= state.provesSafe?.(body()) ?? false
    // Only a 4xx is skipped: a handler that returns a 5xx may still have changed data.
    const is4xx = head.status >= 400 && head.status < 500
    const isRefused = is4xx && !state.wroteDespite?.(head.status, body())
    this.#plan = state.isSafe || isRefused ? undefined : this.#planFor(head)
    return this.repeat()
  }

  repeat(): Promise<unknown> | undefined {
    this.#cancelWait?.()
    if (!this.#plan) return undefined
    const { steps, awaited } = this.#plan
    const { invalidations, onlyShadows } = this.mount.engine
    const route = this.route.template ?? this.exchange.matchedRoute()
    const detail = `${this.exchange.incoming.method} ${route ?? ''}`.trim()
    const cause = { cause: 'write', detail, route, parent: this.#parent } as const
    if (!awaited) return void steps.forEach((step) => invalidations.invalidateSoon(step, cause))
    const waits = steps
      .map((step) => invalidations.invalidate(step, cause))
      .filter((result) => typeof result !== 'boolean')
    if (onlyShadows) return undefined
    return waits.length > 1 ? Promise.all(waits) : waits[0]
  }

  /**
   * The client left, so the app may change data without responding. Invalidate after
   * `handlerTimeout` in that case.
   */
  clientLeft(head: Head): void {
    const { engine, ruleSet } = this.mount
    this.#cancelWait?.()
    this.#cancelWait = engine.clock.after(
      ruleSet.defaults.handlerTimeout,
      () => void this.answered(head),
    )
  }

  #planFor(head: Head): Plan | undefined {
    const verdict = this.#rules.verdict()
    if (!verdict) return { steps: [EVERYTHING], awaited: true }

    const implied = head.status < 500 && verdict.autoInvalidate
    const paths = implied ? this.#paths(head) : []
    const groups = implied ? groupsIn(head.get('cache-group-invalidation')) : []
    const tags = [...verdict.tags, ...groups, ...this.#credentialTags]
    const patterns = patternsFor(verdict.globs)
    const soft = {
      ...invalidationOf({ tags: verdict.soft.tags, soft: true }),
      patterns: verdict.soft.all ? ['*'] : patternsFor(verdict.soft.globs),
    }
    const named = tags.length + patterns.length + sizeOf(soft) > 0
    if (!named && paths.length === 0) return undefined
    const keys = paths.flatMap((path) => this.#keysAt(path))
    const awaited =
      this.exchange.incoming.method !== 'POST' ||
      this.mount.engine.freezesAfterAnswer ||
      named ||
      verdict.explicit ||
      paths.some((path) => this.#hasOwnRule(path))
    const hard = { ...invalidationOf({ tags, paths, keys }), patterns }
    return { steps: [hard, soft].filter((step) => sizeOf(step) > 0), awaited }
  }

  /** The request's path and its `Location` and `Content-Location` (RFC 9111 4.4), if cacheable. */
  #paths(head: Head): string[] {
    const { base, url, originalUrl } = this.exchange
    const pointed = ['location', 'content-location'].flatMap(
      (name) => this.#sameOriginPath(combined(head.get(name))) ?? [],
    )
    const own = base + splitTarget(url).path
    const paths = this.#isOff(own) ? [] : [own, splitTarget(originalUrl).path]
    const others = [...pointed, rewriteOf(this.exchange)?.whole ?? []].flat()
    return [...new Set([...paths, ...others.filter((path) => !this.#isOff(path))])]
  }

  #sameOriginPath(reference: string | undefined): string | undefined {
    if (reference === undefined) return undefined
    const { headers } = this.exchange.incoming
    try {
      const own = new URL(`http://own.invalid${splitTarget(this.exchange.originalUrl).path}`)
      const url = new URL(reference, own)
      const hosts = [own.host, headers.host, headers[':authority'], headers['x-forwarded-host']]
      const isOwn = (host: unknown) =>
        typeof host === 'string' && host.toLowerCase().replace(/:(?:80|443)$/, '') === url.host
      return hosts.some(isOwn) ? url.pathname : undefined
    } catch {
      return undefined
    }
  }

  #readRules(path: string) {
    const below = pathBelow(this.exchange.base, path)
    return below === undefined ? [] : this.mount.ruleSet.reads(below)
  }

  #isDeclared(path: string): boolean {
    const below = pathBelow(this.exchange.base, path)
    return below !== undefined && this.mount.ruleSet.isDeclared(below)
  }

  #isOff(path: string): boolean {
    const matches = this.#readRules(path)
    return matches.length > 0 && matches.every(({ value }) => !value) && !this.#isDeclared(path)
  }

  #hasOwnRule(path: string): boolean {
    return this.#readRules(path).length > 0 || this.#isDeclared(path)
  }

  /** An entry with a `key` may have been filled through another path that gives the same key. */
  #keysAt(path: string): string[] {
    const templateVars = { query: '', headers: {}, user: undefined }
    return this.#readRules(path).flatMap(({ value, params }) =>
      value && value.key instanceof Template ? [value.key.render({ ...templateVars, params })] : [],
    )
  }
}
