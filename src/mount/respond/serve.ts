import { CLIENT_LEFT, type Disposition, HIT } from '../../http/cache-status.js'
import type { Encoded } from '../../http/encoding.js'
import { hasBody } from '../../http/head.js'
import { isClosed } from '../../wire/raw-head.js'
import { isUnwatched, sendSerializedHead } from '../../wire/head-cache.js'
import type { RequestContext } from '../request/context.js'
import { codingFor } from '../stored/compressor.js'
import { matchedValidator, present, secondsOf } from './headers.js'
import type { ResponseEntry } from '../stored/response-entry.js'

const NO_FIELDS = {}

/** Answers from an entry: at once, unless this is the first request for its encoding. */
export function serve(
  ask: RequestContext,
  entry: ResponseEntry,
  disposition: Disposition,
  now = ask.site.engine.now(),
): void {
  const { exchange, headers, site } = ask
  if (headers.range !== undefined || exchange.incoming.method !== 'GET')
    return send(ask, entry, disposition)
  const held = matchedValidator(ask, entry.meta.status, entry.meta)
  const coding = held ? undefined : codingFor(ask, entry)
  const form = coding && exchange.passesEncoded() ? site.encodings.of(entry, coding) : undefined
  if (form instanceof Promise)
    void form.then((made) => isGone(ask) || send(ask, entry, disposition, made))
  else if (disposition === HIT && exchange.sendsRaw() && isUnwatched(exchange.outgoing))
    repeat(ask, entry, held, form, now)
  else send(ask, entry, disposition, form)
}

function send(
  ask: RequestContext,
  entry: ResponseEntry,
  disposition: Disposition,
  encoded?: Encoded,
): void {
  ask.exchange.send(present(ask, ask.exchange.head, entry, disposition, encoded))
}

/** A hit that may be byte for byte like an earlier one. */
function repeat(
  ask: RequestContext,
  entry: ResponseEntry,
  held: string | undefined,
  form: Encoded | undefined,
  now: number,
): void {
  const { exchange, site, rule } = ask
  const { outgoing } = exchange
  const { age, ttl } = secondsOf(entry, now)
  const version = [age, ttl, held, form, rule]
  const preset = exchange.head.isBlank() ? NO_FIELDS : exchange.head.fields()
  site.stencils.turnTo(now)
  const stencil = site.stencils.find(entry, version, outgoing, preset)
  if (stencil) {
    exchange.tookOver()
    sendSerializedHead(stencil, outgoing)
    return ask.journey.end(HIT, ask, entry)
  }
  send(ask, entry, HIT, form)
  const body = held || !hasBody(entry.meta.status) ? undefined : (form ?? entry).body
  site.stencils.learn(entry, version, outgoing, preset, body)
}

/** The client left, or something else, such as a timeout, has answered it. */
export function isGone(ask: RequestContext): boolean {
  const { outgoing } = ask.exchange
  const gone = isClosed(outgoing) || outgoing.headersSent
  if (gone) ask.journey.end(CLIENT_LEFT, ask)
  return gone
}
