import { restoreEtags } from '../http/encoding.js'
import { splitTarget, type Target } from '../http/target.js'
import { isWrite } from '../rules/rulebook.js'
import { within } from '../telemetry/span.js'
import { identify } from './ask.js'
import { Bypass } from './bypass.js'
import { type Coverage, coverRead } from './coverage.js'
import type { Exchange } from './exchange.js'
import { Journey, noteRefusal } from './journey.js'
import { passageOf } from './passage.js'
import { proceed } from './proceed.js'
import type { Site } from './site.js'
import { Visit } from './visit.js'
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
