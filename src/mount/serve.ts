import { CLIENT_LEFT, type Disposition } from '../http/cache-status.js'
import type { Encoded } from '../http/encoding.js'
import { isClosed } from '../wire/raw-head.js'
import type { Ask } from './ask.js'
import { codingFor } from './encodings.js'
import { heldCopy, present } from './present.js'
import type { ResponseEntry } from './stored.js'

/** Answers from an entry: at once, unless this is the first request for its encoding. */
export function serve(ask: Ask, entry: ResponseEntry, disposition: Disposition): void {
  const { exchange, headers, site } = ask
  const coding = codingFor(ask, entry)
  const wanted =
    coding !== undefined &&
    headers.range === undefined &&
    exchange.incoming.method === 'GET' &&
    heldCopy(ask, entry.meta.status, entry.meta) === undefined &&
    exchange.passesEncoded()
  const form = wanted ? site.encodings.of(entry, coding) : undefined
  if (!(form instanceof Promise)) return send(ask, entry, disposition, form)
  void form.then((made) => isGone(ask) || send(ask, entry, disposition, made))
}

function send(ask: Ask, entry: ResponseEntry, disposition: Disposition, encoded?: Encoded): void {
  ask.exchange.send(present(ask, ask.exchange.head, entry, disposition, encoded))
}

/** The client left, or something else, such as a timeout, has answered it. */
export function isGone(ask: Ask): boolean {
  const { outgoing } = ask.exchange
  const gone = isClosed(outgoing) || outgoing.headersSent
  if (gone) ask.journey.end(CLIENT_LEFT, ask)
  return gone
}
