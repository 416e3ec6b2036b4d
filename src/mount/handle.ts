import { restoreEtags } from '../http/encoding.js'
import { splitTarget, type Target } from '../http/target.js'
import { isWrite } from '../rules/rule-set.js'
import { within } from '../telemetry/span.js'
import { buildContext } from './request/context.js'
import { Bypass } from './respond/bypass.js'
import { type RuleMatch, matchRule } from './request/match-rule.js'
import type { Exchange } from '../exchange/exchange.js'
import { RequestTelemetry, noteRefusal } from './request/telemetry.js'
import { nestingOf } from './request/nesting.js'
import { proceed } from './request/proceed.js'
import type { Mount } from './request/mount.js'
import { Lookup } from './read/lookup.js'
import { WriteInvalidator } from './write.js'

/** Where an adapter hands a request over: rule, then key, then `Lookup` for the rest of the way. */
export function handle(site: Mount, exchange: Exchange): void {
  const { method = '' } = exchange.incoming
  if (method === 'GET' || method === 'HEAD') return read(site, exchange)
  restoreEtags(exchange.incoming.headers)
  if (isWrite(method)) exchange.proceedGated(new WriteInvalidator(site, exchange))
  else exchange.proceed()
}

function read(site: Mount, exchange: Exchange): void {
  const passage = nestingOf(exchange.incoming)
  const target = splitTarget(exchange.url)
  const coverage = matchRule(site, exchange, target.path)
  passage?.outer?.journey.handOver(coverage && site.engine)
  passage?.outer?.handOver()
  if (!coverage) {
    noteRefusal(site.engine, exchange, 'no-rule')
    return proceed(exchange)
  }

  const journey = new RequestTelemetry(
    site.engine,
    exchange,
    coverage.template,
    passage?.refresh !== undefined,
  )
  if (!journey.span) return visit(site, exchange, coverage, target, journey)
  within(journey.span, visit.bind(undefined, site, exchange, coverage, target, journey))
}

function visit(
  site: Mount,
  exchange: Exchange,
  coverage: RuleMatch,
  target: Target,
  journey: RequestTelemetry,
): void {
  const passage = nestingOf(exchange.incoming)
  const ask = buildContext(site, exchange, coverage, target, passage?.depth ?? 0, journey)
  if (typeof ask === 'string') return proceed(exchange, new Bypass(coverage.rule, ask, journey))
  if (passage?.refresh) return proceed(exchange, passage.refresh.claim(ask))
  new Lookup(ask).start()
}
