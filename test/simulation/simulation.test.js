import { expect } from 'chai'
import { SHORT_RUN } from '../../scripts/short-run.js'
import { LOOPBACK_ENV, run } from '../support/process.js'
import { rejection } from '../support/wait.js'

function simulate(...args) {
  const flags = args.includes('--histories') ? [] : SHORT_RUN
  const all = [...flags, 'test/simulation/run.js', ...args.map(String)]
  return run(process.execPath, all, { env: LOOPBACK_ENV })
}

describe('the simulation', function () {
  this.timeout(900_000)

  it('finds no broken promise in 1,200 histories', async () => {
    const totals = JSON.parse(/\{.*/.exec(await simulate('--histories', 1200))[0])
    for (const name of ['shared', 'afterWrite', 'tracked', 'atLimit', 'shed'])
      expect(totals[name], name).to.be.above(1000)
    expect(totals.herds).to.equal(1200)
  })

  it('ends even a history shorter than a lease with a herd', async () => {
    expect(await simulate('--seed', 59088)).to.include('"herds":1')
  })

  it('finds none with a write during a slow start, or a 5xx whose tags come late', async () => {
    for (const seed of [1380, 50787, 27815])
      expect(await simulate('--seed', seed)).to.include('No promise was broken')
  })

  it('gives the same history for the same seed', async () => {
    const [one, again] = [await simulate('--seed', 7), await simulate('--seed', 7)]
    expect(one).to.equal(again).and.have.length.above(1000)
  })

  for (const [safeguard, promise] of Object.entries({
    'position-before-fill': 3,
    'waiters-vary-check': 1,
    'lease-check': 3,
    'wall-clock-lease': 3,
    'offline-bound': 3,
    'value-tags': 3,
    'run-limit': 2,
    'version-prefix': 5,
    'credential-check': 1,
    'fleet-lock': 2,
    'store-timeout': 4,
    'stored-headers': 5,
  })) {
    it(`finds promise ${promise} broken without the ${safeguard}, and prints the seed`, async () => {
      // Few histories need these two safeguards, so each search starts at one that does.
      const from = { 'offline-bound': 2265, 'lease-check': 199 }[safeguard] ?? 1
      const { message } = await rejection(simulate('--without', safeguard, '--from', from))
      expect(message).to.match(new RegExp(`Seed \\d+: Promise ${promise} is broken`))
    })
  }
})
