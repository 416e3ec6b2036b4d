import { splitTarget } from '../http/target.js'
import { isWrite } from '../rules/rulebook.js'
import { identify } from './ask.js'
import { Bypass } from './bypass.js'
import { coverRead } from './coverage.js'
import type { Exchange } from './exchange.js'
import { passageOf } from './passage.js'
import { proceed } from './proceed.js'
import type { Site } from './site.js'
import { Visit } from './visit.js'
import { Write } from './write.js'

/** Where an adapter hands a request over: rule, then key, then `Visit` for the rest of the way. */
export function handle(site: Site, exchange: Exchange): void {
  const { method = '' } = exchange.incoming
  if (method === 'GET' || method === 'HEAD') read(site, exchange)
  else if (isWrite(method)) exchange.proceedGated(new Write(site, exchange))
  else exchange.proceed()
}

function read(site: Site, exchange: Exchange): void {
  const passage = passageOf(exchange.incoming)
  passage?.outer?.handOver()

  const target = splitTarget(exchange.url)
  const coverage = coverRead(site, exchange, target.path)
  if (!coverage) return proceed(exchange)

  const ask = identify(site, exchange, coverage, target, passage?.depth ?? 0)
  if (typeof ask === 'string') return proceed(exchange, new Bypass(coverage.rule, ask))
  if (passage?.refresh) return proceed(exchange, passage.refresh.claim(ask))
  new Visit(ask).start()
}
