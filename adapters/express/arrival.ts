import type { Mount } from '../../src/mount/request/mount.js'
import { tapBodiesOnArrival } from '../../src/wire/request-body.js'
import { noteSessionsOnArrival } from '../../src/wire/session-data.js'

/** Earlier middleware loads sessions and parses bodies, so both are watched from the server on. */
export function watchArrivals({ ruleSet, limits }: Mount): void {
  if (ruleSet.hasAudience) noteSessionsOnArrival()
  if (ruleSet.readsBodies) tapBodiesOnArrival(limits.requestBodyBytes)
}
