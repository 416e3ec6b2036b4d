import { expect } from 'chai'
import { adminClient } from '../support/admin.js'
import { itWith, launch, run } from '../support/process.js'
import { rejection, until } from '../support/wait.js'

const demo = 'examples/shop/demo.js'

describe('the demo', () => {
  for (const [name, flags] of [
    ['Express', []],
    ['Fastify', ['--fastify']],
  ]) {
    it(`gives its tour on ${name}, and exits if told to`, async () => {
      const output = await run(process.execPath, [demo, '--exit', ...flags])
      expect(output).to.include(`A shop on ${name}`)
      expect(output).to.include('requests: 200, answered: 200, handler runs: 1')
      expect(output).to.match(/-> 304 .* hit/)
      expect(output).to.include('detail=stale-while-revalidate')
      expect(output).to.match(/fwd=uri-miss; stored; cause=invalidated\n.*"price":19}\n/)
      expect(output).to.include('mismatch on /bargains: stale, in $[*].price')
      expect(output).to.include('mismatch on /basket: caller, in $.owner')
      expect(output).to.match(/\/brands matched 10 times\n$/)
    })
  }

  itWith('curl')('stays up, with curl lines that work', async () => {
    const [, lines] = await launch(process.execPath, [demo]).printed(/Cache-Status:\n(.*)\nCtrl-C/s)
    const replies = []
    for (const line of lines.split('\n'))
      replies.push(await run('sh', ['-c', `${line} --noproxy '*'`]))
    expect(replies[0]).to.include('fwd=uri-miss; stored')
    expect(replies[1]).to.include('fwd=bypass; detail=cookie')
    expect(replies[2]).to.include('"price":15')
  })

  it('mounts the dashboard with tracing on, and keeps traffic flowing', async () => {
    const shop = launch(process.execPath, [demo, '--traffic', '--fastify'])
    const [, url, token] = await shop.printed(/dashboard at (\S+) and enter the token (\w+)/)
    const ask = adminClient(Number(new URL(url).port), { token })
    const { requests } = (await ask('overview')).stats
    await until(async () => (await ask('overview')).stats.requests > requests + 20)
    expect((await ask('traces')).map(({ result }) => result)).to.include.members([
      'hit',
      'miss',
      'collapsed',
    ])
  })

  it('explains a flag that it does not know', async () => {
    const { message } = await rejection(run(process.execPath, [demo, '--koa']))
    expect(message).to.include("Unknown option '--koa'").and.include('Usage:')
  })
})
