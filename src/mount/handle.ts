import { keepReadable } from '../host/request-body.js'
import { splitTarget, type Target } from '../http/target.js'
import { isWrite } from '../rules/rule-set.js'
import { writeSourcesOf } from '../rules/rule.js'
import { BODY_METHODS } from '../rules/safe.js'
import { within } from '../telemetry/span.js'
import type { Exchange } from '../wire/exchange.js'
import { OutputHold } from '../wire/hold.js'
import { restoreEtags } from './arrival.js'
import { Shadow } from './check/shadow.js'
import { enterScope, stopWatching, watchEarly } from './early.js'
import { Lookup } from './lookup.js'
import { classify, readBody, type RequestBody, withoutRepeats } from './match/body.js'
import { buildContext } from './match/context.js'
import { matchRule, matchSafeRule, type RuleMatch } from './match/match-rule.js'
import { notePassed } from './match/outer-rules.js'
import type { Mount } from './mount.js'
import { ReplayClaim } from './read/copy.js'
import { noteRefusal, RequestTelemetry } from './report/telemetry.js'
import { stateOf } from './request-state.js'
import { Bypass, bypassUnseen, proceed } from './respond/proceed.js'
import { WriteInvalidator } from './write/invalidator.js'

/** Every adapter hands its requests to this. It tells reads from writes. */
export function handle(mount: Mount, exchange: Exchange): void {
  const { engine, ruleSet } = mount
  const { incoming } = exchange
  const { method = '' } = incoming
  if (!engine.isEnabled) return exchange.proceed()
  if (engine.freezesAfterAnswer && !engine.onlyShadows)
    new OutputHold(exchange.outgoing, () => engine.flush())
  const target = splitTarget(exchange.url)
  if (method === 'GET' || method === 'HEAD')
    return read(mount, exchange, matchRule(mount, exchange, target.path), target, undefined)

  restoreEtags(incoming)
  const mayRead = ruleSet.readsBodies && BODY_METHODS.includes(method)
  const match = mayRead ? matchSafeRule(mount, exchange, target.path) : undefined
  if (!match) return passOn(mount, exchange, target)
  readBody(mount, exchange, (body) =>
    read(mount, exchange, body ? match : { ...match, refusal: 'request-body' }, target, body),
  )
}

/** For a request that this mount does not cache, though a mount further in may. */
function passOn(mount: Mount, exchange: Exchange, { path }: Target): void {
  const { method = '' } = exchange.incoming
  const route = exchange.route()
  const state = stateOf(exchange.incoming)
  if (route.pattern === undefined && BODY_METHODS.includes(method)) {
    const match = matchRule(mount, exchange, path)
    if (match) notePassed(mount, exchange, match.rule, match.params)
  }
  if (!isWrite(method)) return exchange.proceed()
  // A route that names what it invalidates is a write, whatever an outer pattern has assumed.
  if (
    state.isSafe &&
    route.pattern !== undefined &&
    writeSourcesOf(route.rule || mount.ruleSet.defaults).length > 0
  ) {
    state.isSafe = false
    state.outer?.handOver()
  }
  exchange.proceedGated(new WriteInvalidator(mount, exchange, route))
}

/** Takes a request that looks like a read over from the outer mounts. */
function read(
  mount: Mount,
  exchange: Exchange,
  match: RuleMatch | undefined,
  target: Target,
  body: RequestBody | undefined,
): void {
  const state = stateOf(exchange.incoming)
  if (match?.rule.safe) {
    // Under a rule such as GraphQL's, it is the request's content that makes it a read or a write.
    const { rule, params } = match
    const kind = typeof rule.safe === 'object' ? classify(rule.safe, exchange, body?.bytes) : 'read'
    state.isSafe = kind !== 'write' && kind !== 'unknown'
    if (!state.isSafe) {
      keepReadable(exchange.incoming)
      state.outer?.handOver()
      const route = { ...exchange.route(), rule, params }
      return exchange.proceedGated(new WriteInvalidator(mount, exchange, route))
    }
    if (kind !== 'read') match = { ...match, refusal: 'not-a-query' }
    else if (body && target.query !== '') target = withoutRepeats(rule, exchange, target, body)
  }

  // Even a mount that is off takes the request over, since its guards may protect the response.
  if (mount.isEnabled) state.outer?.telemetry.handOver(match && mount.engine)
  state.outer?.handOver()
  // The innermost mount decides, so an outer one makes no look-up of its own after this.
  if (state.deferredBy !== mount) state.deferredBy = undefined
  if (!mount.isEnabled || !match) {
    if (mount.isEnabled) noteRefusal(mount.engine, exchange, 'no-rule')
    stopWatching(exchange.incoming)
    return proceed(exchange, state)
  }

  if (match.rule.audience && exchange.deferLookUp)
    return defer(mount, exchange, match, target, body)
  start(mount, exchange, match, target, body)
}

/** Puts the look-up off until the guards have run. What no route answers is cached at the mount. */
function defer(
  mount: Mount,
  exchange: Exchange,
  match: RuleMatch,
  target: Target,
  body: RequestBody | undefined,
): void {
  const { incoming, outgoing } = exchange
  const state = stateOf(incoming)
  state.deferredBy = mount
  watchEarly(incoming, exchange.request as object)
  const needsLookUp = exchange.deferLookUp?.((later) => {
    // Later middleware may have turned it into a write.
    if (state.deferredBy !== mount || state.isGated) later.proceed()
    else read(mount, later, match, target, body)
  })
  enterScope(mount.engine, incoming, outgoing, () => {
    if (needsLookUp) return start(mount, exchange, match, target, body)
    notePassed(mount, exchange, match.rule, match.params)
    proceed(exchange, state)
  })
}

function start(
  mount: Mount,
  exchange: Exchange,
  match: RuleMatch,
  target: Target,
  body: RequestBody | undefined,
): void {
  const state = stateOf(exchange.incoming)
  const telemetry = new RequestTelemetry(mount, exchange, match, state.replay !== undefined)
  if (!telemetry.span) return lookUp(mount, exchange, match, target, telemetry, body)
  within(telemetry.span, lookUp.bind(undefined, mount, exchange, match, target, telemetry, body))
}

/** Works out the key, and hands the request to whatever answers it. */
function lookUp(
  mount: Mount,
  exchange: Exchange,
  match: RuleMatch,
  target: Target,
  telemetry: RequestTelemetry,
  body: RequestBody | undefined,
): void {
  const state = stateOf(exchange.incoming)
  if (!mount.isSupported) return bypassUnseen(exchange, state, telemetry)
  const ctx = buildContext(mount, exchange, match, target, state, telemetry, body)
  if (typeof ctx === 'string') {
    notePassed(mount, exchange, match.rule, match.params)
    proceed(exchange, state, new Bypass(mount, exchange, match.rule, ctx, telemetry))
  } else if (state.replay instanceof ReplayClaim) proceed(exchange, state, state.replay.claim(ctx))
  else if (ctx.rule.mode === 'shadow') proceed(exchange, state, new Shadow(ctx).capture)
  else new Lookup(ctx).start()
}
