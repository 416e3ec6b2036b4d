import { splitTarget, type Target } from '../http/target.js'
import { isWrite } from '../rules/rule-set.js'
import { within } from '../telemetry/span.js'
import { restoreEtags } from '../wire/etag-suffix.js'
import { buildContext } from './request/context.js'
import { Bypass } from './respond/bypass.js'
import { type RuleMatch, matchRule } from './request/match-rule.js'
import type { Exchange } from '../exchange/exchange.js'
import { RequestTelemetry, noteRefusal } from './request/telemetry.js'
import { nestingOf } from './request/nesting.js'
import { notePassed } from './request/outer-rules.js'
import { proceed } from './request/proceed.js'
import type { Mount } from './request/mount.js'
import { Lookup } from './read/lookup.js'
import { WriteInvalidator } from './write/invalidator.js'

/** Every adapter hands its requests to this. It finds the rule and the key, and starts a `Lookup`. */
export function handle(mount: Mount, exchange: Exchange): void {
  const { method = '' } = exchange.incoming
  if (method === 'GET' || method === 'HEAD') return read(mount, exchange)
  restoreEtags(exchange.incoming)
  if (isWrite(method)) exchange.proceedGated(new WriteInvalidator(mount, exchange))
  else exchange.proceed()
}

function read(mount: Mount, exchange: Exchange): void {
  const nesting = nestingOf(exchange.incoming)
  const target = splitTarget(exchange.url)
  const match = matchRule(mount, exchange, target.path)
  nesting?.outer?.telemetry.handOver(match && mount.engine)
  nesting?.outer?.handOver()
  if (!match) {
    noteRefusal(mount.engine, exchange, 'no-rule')
    return proceed(exchange)
  }

  const telemetry = new RequestTelemetry(
    mount.engine,
    exchange,
    match.template,
    nesting?.refresh !== undefined,
  )
  if (!telemetry.span) return lookUp(mount, exchange, match, target, telemetry)
  within(telemetry.span, lookUp.bind(undefined, mount, exchange, match, target, telemetry))
}

function lookUp(
  mount: Mount,
  exchange: Exchange,
  match: RuleMatch,
  target: Target,
  telemetry: RequestTelemetry,
): void {
  const nesting = nestingOf(exchange.incoming)
  const ctx = buildContext(mount, exchange, match, target, nesting?.depth ?? 0, telemetry)
  if (typeof ctx === 'string') {
    notePassed({ mount, exchange, rule: match.rule, params: match.params })
    return proceed(exchange, new Bypass(match.rule, ctx, telemetry))
  }
  if (nesting?.refresh) return proceed(exchange, nesting.refresh.claim(ctx))
  new Lookup(ctx).start()
}
