import { restoreEtags } from '../http/encoding.js'
import { splitTarget, type Target } from '../http/target.js'
import { isWrite } from '../rules/rule-set.js'
import { within } from '../telemetry/span.js'
import { identify } from './request/context.js'
import { Bypass } from './respond/bypass.js'
import { type Coverage, coverRead } from './request/match-rule.js'
import type { Exchange } from '../exchange/exchange.js'
import { Journey, noteRefusal } from './request/telemetry.js'
import { passageOf } from './request/nesting.js'
import { proceed } from './request/proceed.js'
import type { Site } from './request/mount.js'
import { Visit } from './read/lookup.js'
import { Write } from './write.js'

/** Where an adapter hands a request over: rule, then key, then `Visit` for the rest of the way. */
export function handle(site: Site, exchange: Exchange): void {
  const { method = '' } = exchange.incoming
  if (method === 'GET' || method === 'HEAD') return read(site, exchange)
  restoreEtags(exchange.incoming.headers)
  if (isWrite(method)) exchange.proceedGated(new Write(site, exchange))
  else exchange.proceed()
}

function read(site: Site, exchange: Exchange): void {
  const passage = passageOf(exchange.incoming)
  const target = splitTarget(exchange.url)
  const coverage = coverRead(site, exchange, target.path)
  passage?.outer?.journey.handOver(coverage && site.engine)
  passage?.outer?.handOver()
  if (!coverage) {
    noteRefusal(site.engine, exchange, 'no-rule')
    return proceed(exchange)
  }

  const journey = new Journey(
    site.engine,
    exchange,
    coverage.template,
    passage?.refresh !== undefined,
  )
  if (!journey.span) return visit(site, exchange, coverage, target, journey)
  within(journey.span, visit.bind(undefined, site, exchange, coverage, target, journey))
}

function visit(
  site: Site,
  exchange: Exchange,
  coverage: Coverage,
  target: Target,
  journey: Journey,
): void {
  const passage = passageOf(exchange.incoming)
  const ask = identify(site, exchange, coverage, target, passage?.depth ?? 0, journey)
  if (typeof ask === 'string') return proceed(exchange, new Bypass(coverage.rule, ask, journey))
  if (passage?.refresh) return proceed(exchange, passage.refresh.claim(ask))
  new Visit(ask).start()
}
