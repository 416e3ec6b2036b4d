import type { Fleet } from '../fleet/fleet.js'
import type { TagVersions } from '../fleet/tag-versions.js'
import type { Tier } from '../store/tier.js'
import type { CdnHealth, Health, TierHealth } from '../telemetry/health.js'

export function healthOf(
  all: readonly Tier[],
  fleet: Fleet | undefined,
  tagVersions: TagVersions | undefined,
  closed: boolean,
  lateWrites: number | undefined,
  cdn: CdnHealth | undefined,
): Health {
  const tiers = all.map((tier): TierHealth => {
    const own = fleet?.tier === tier ? fleet : undefined
    return {
      name: tier.name,
      breaker: tier.state,
      latencyMs: tier.latency,
      connection: own?.coordinator.connection,
      queuedInvalidations:
        own?.outbox.queued ?? (tagVersions?.tier === tier ? tagVersions.queued : 0),
    }
  })
  const status = closed ? 'closed' : statusOf(tiers, fleet)
  const isBehind = Boolean(lateWrites) || cdn?.isFailing === true
  return {
    status: status === 'ok' && isBehind ? 'degraded' : status,
    tiers,
    ...(lateWrites !== undefined && { lateWrites }),
    ...(cdn && { cdn }),
  }
}

function statusOf(tiers: readonly TierHealth[], fleet: Fleet | undefined): Health['status'] {
  const usable = tiers.filter(({ breaker }) => breaker === 'closed').length
  if (usable < tiers.length) return usable > 0 ? 'degraded' : 'down'
  if (!fleet) return 'ok'
  const { connection } = fleet.coordinator
  if (!fleet.lease.joined || connection === 'connecting') return 'starting'
  return connection === 'ready' ? 'ok' : 'degraded'
}
