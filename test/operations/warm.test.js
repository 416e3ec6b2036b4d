import { gzipSync } from 'node:zlib'
import { expect } from 'chai'
import { startShop } from '../support/admin.js'
import { COMMAND, ENV, fileWith, herdless, SAVED_AS } from '../support/command.js'
import { listen } from '../support/frameworks.js'
import { describeWith, run } from '../support/process.js'
import { gate, times, until } from '../support/wait.js'

/** A server that notes what it is asked for. */
async function recorder(pages = () => ({})) {
  const asked = []
  const port = await listen((req, res) => (asked.push(req.url), res.end(pages(origin)[req.url])))
  const origin = `http://127.0.0.1:${port}`
  return { origin, asked }
}

describe('herdless warm', () => {
  it('fills the cache, and sums up what it could not', async () => {
    const shop = await startShop()
    await shop.visit('/products/2')
    const { code, out, err } = await herdless([
      'warm',
      '--base',
      shop.origin,
      '/products/1',
      '/products/1#a',
      '/products/2',
      '/plain',
      '/off',
      '/absent',
    ])
    expect([code, (await shop.get('/products/1')).cache]).to.deep.equal([1, 'hit; ttl=300'])
    expect(out.split('\n').slice(1, -1).sort()).to.deep.equal([
      `      ${shop.origin}/off`,
      `      ${shop.origin}/plain`,
      '  1 already cached',
      '  1 failed',
      '  1 not cached (no-lifetime): Set `ttl`.',
      '  1 not cached: no herdless rule covers it',
      '  1 stored',
    ])
    expect(err).to.include('#] 5/5').and.include('/absent: status 404')
  })

  it('fails if herdless refused every URL', async () => {
    const { origin } = await startShop()
    expect((await herdless(['warm', `${origin}/plain`])).code).to.equal(1)
  })

  for (const [name, text, paths = ['/a', '/b']] of [
    ['tabs', '/a\t1520\n/b\t7\n'],
    ['a header row, and the URL in its second column', 'Views\tPage\n1,520\t/a\n7\t/b\n'],
    ['a title and a total', 'Top pages\nurl,views\n/a,1\n/b,2\nTotal,3\n'],
    ['commas', '/a,1520\n/b,7\n'],
    [
      'semicolons and quotes',
      'sep=;\n"URL";"Title"\n"/a";"One; ""two""\nthree"\n"/b?c=1;2";x\n;\n',
      ['/a', '/b?c=1;2'],
    ],
    ['one column with a heading', 'URL\n/a\n/b\n'],
    ['commas that belong to its URLs', '/a?at=1,2\n/b?at=3,4\n', ['/a?at=1,2', '/b?at=3,4']],
    ['a comma in one URL', '/a,1\n/b\n', ['/a,1', '/b']],
    ['commas, and a tab in one title', 'url,title\n/a,One\ttwo\n/b,Three\n'],
    ['commas, and a semicolon in its title', 'Pages; March\nurl,views\n/a,1\n/b,2\n'],
    ['semicolons, and a comma in its title', 'Pages, March\nurl;share\n/a;0,5\n/b;0,5\n'],
    ['semicolons, decimal commas and no header', '/a;0,5\n/b;0,5\n'],
    ['a second column that is mostly left out', 'url,note\n/a\n/b,new\n/c\n', ['/a', '/b', '/c']],
    ['commas, and semicolons in its URLs', 'url,views\n/a;v=1,7\n/b;v=2,8\n', ['/a;v=1', '/b;v=2']],
    ['a comma in its title and in one URL', 'Pages, March\n/a\n/b?at=1,2\n', ['/a', '/b?at=1,2']],
    ['commas in its comments', '/a # one, two\n/b # three, four\n'],
  ]) {
    it(`reads a list with ${name}`, async () => {
      const { origin, asked } = await recorder()
      const { code } = await herdless(['warm', '--base', origin, '--file', '-'], { input: text })
      expect([code, asked.sort()]).to.deep.equal([0, paths])
    })
  }

  for (const [input, message] of [
    ['```\n/a\n```', ":1: '```' is no URL or path. This line is a Markdown fence"],
    ['/a\n/b\u00a012', 'no-break space'],
    ['www.shop.example/a\t1\n/b\t2', ":1: 'www.shop.example/a' is no URL"],
  ]) {
    it(`explains ${JSON.stringify(input)}, and requests nothing`, async () => {
      const { origin, asked } = await recorder()
      const { code, err } = await herdless(['warm', '--base', origin, '--file', '-'], { input })
      expect([code, asked]).to.deep.equal([1, []])
      expect(err).to.include(message)
    })
  }

  for (const [input, message] of [
    ['/a,1\n/b,2\n/c\n', ":1: all of '/a,1' was read as one URL"],
    ['/a 1520\n/b 7\n', ":1: all of '/a 1520' was read as one URL"],
    ['url,views\n/a,1\n/b?at=1,2,3\n', 'the URL in line 3 is /b?at=1.'],
    ['Pages, March\n/a?at=1,2\n/b?at=3,4\n', 'the URL in line 2 is /a?at=1.'],
  ]) {
    it(`says how it read ${JSON.stringify(input)}, which has two readings`, async () => {
      const { origin } = await recorder()
      const { err } = await herdless(['warm', '--base', origin, '--file', '-'], { input })
      expect(err).to.include(message)
    })
  }

  describeWith('script')('on a terminal', () => {
    it('redraws one line of progress', async () => {
      const { origin } = await recorder()
      const command = `'${COMMAND}' warm --base ${origin} /a /b`
      const shown = await run('script', ['-qec', command, '/dev/null'], { env: ENV })
      expect(shown).to.match(/\r\[#+-+\] 1\/2\r\[#+\] 2\/2\r\n/)
    })
  })

  it('keeps to its concurrency', async () => {
    let [open, most] = [0, 0]
    const full = gate()
    const port = await listen(async (req, res) => {
      most = Math.max(most, ++open)
      await full.then(() => new Promise(setImmediate))
      res.end(String(open--))
    })
    const config = fileWith(
      'c.json',
      JSON.stringify({
        warm: { base: `http://127.0.0.1:${port}`, concurrency: 3, urls: times(40, (n) => `/${n}`) },
      }),
    )
    const done = herdless(['warm', '--config', config])
    await until(() => open >= 3).then(full.open)
    expect([(await done).code, most]).to.deep.equal([0, 3])
  })

  it('gives up on a URL that hangs', async () => {
    const port = await listen(() => {})
    expect(
      (await herdless(['warm', `http://127.0.0.1:${port}/a`, '--timeout', '50ms'])).err,
    ).to.include('/a: no answer in time')
  })

  for (const [how, save] of Object.entries(SAVED_AS)) {
    it(`reads a list saved with ${how}`, async () => {
      const { origin, asked } = await recorder()
      const list = save(`# Pages\n/a\n  /é?b=1  # why\n"${origin}/c"\n`)
      await herdless(['warm', '--base', origin, '--file', fileWith('urls.txt', list)])
      expect(asked.sort()).to.deep.equal(['/%C3%A9?b=1', '/a', '/c'])
    })
  }

  it('names a bad line before it asks for anything', async () => {
    const { origin, asked } = await recorder()
    const { code, err } = await herdless(['warm', '--base', origin, '--file', '-'], {
      input: '/a\n\nproducts/1\n',
    })
    expect([code, asked]).to.deep.equal([1, []])
    expect(err).to.include("standard input:3: 'products/1' is no URL or path")
  })

  it('follows a sitemap index, once, and only on its own site', async () => {
    const other = await recorder()
    const locs = (...urls) =>
      urls.map((url) => `<url><loc>\n${url}\n</loc><image:loc>/no</image:loc></url>`).join('')
    const { origin, asked } = await recorder((own) => ({
      '/index.xml': `<sitemapindex>${locs(`${own}/pages.xml.gz`, `${own}/index.xml`, `${other.origin}/map.xml`)}</sitemapindex>`,
      '/pages.xml.gz': gzipSync(
        `<urlset xmlns="x">${locs(`${own}/a?b=1&amp;c=&#50;`, `<![CDATA[${own}/d?e&f]]>`, `${other.origin}/x`)}<!-- ${locs(`${own}/old`)} --></urlset>`,
      ),
    }))
    const { code, err } = await herdless(['warm', '--sitemap', `${origin}/index.xml`])
    expect([code, asked.sort(), other.asked]).to.deep.equal([
      0,
      ['/a?b=1&c=2', '/d?e&f', '/index.xml', '/pages.xml.gz'],
      [],
    ])
    expect(err).to.include('left out 2 URLs of other sites')
  })

  it("resolves a sitemap's paths against --base, or else against its own site", async () => {
    const [other, base] = [await recorder(), await recorder()]
    const pages = `<urlset><loc>/a</loc><loc>${other.origin.slice(5)}/b</loc><loc>c/</loc></urlset>`
    const { origin, asked } = await recorder(() => ({
      '/index.xml': '<sitemapindex><loc>/pages.xml</loc></sitemapindex>',
      '/pages.xml': pages,
    }))
    const { err } = await herdless(['warm', '--sitemap', `${origin}/index.xml`])
    expect(asked).to.deep.equal(['/index.xml', '/pages.xml', '/a'])
    expect(err).to.include('left out 1 URL of other sites').and.include("such as 'c/'")
    await herdless(['warm', '--sitemap', `${origin}/pages.xml`, '--base', base.origin])
    expect([base.asked, other.asked]).to.deep.equal([['/a'], []])
  })

  it('refuses a sitemap that unpacks too far, or is none', async () => {
    const refusal = async (content) =>
      (await herdless(['warm', '--sitemap', fileWith('map.xml', content)])).err
    expect(await refusal(gzipSync(Buffer.alloc(51 * 2 ** 20, ' ')))).to.include(
      'over 50 MiB once unpacked',
    )
    expect(await refusal('<urlset><loc>/a</loc></urlset>')).to.include('lists paths. Give --base')
    expect(await refusal('<urlset><loc>/a</loc><loc>/b')).to.include('is cut short')
    expect(await refusal('/a\n')).to.include('use --file')
  })
})
