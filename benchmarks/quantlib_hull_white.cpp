// Times QuantLib's MCHestonHullWhiteEngine, which its Python package lacks, on a put at a spot of 100.
// It prints the price, its standard error and the seconds. rates.py builds and runs it.

#include <ql/exercise.hpp>
#include <ql/instruments/vanillaoption.hpp>
#include <ql/pricingengines/vanilla/mchestonhullwhiteengine.hpp>
#include <ql/quotes/simplequote.hpp>
#include <ql/termstructures/yield/flatforward.hpp>
#include <ql/time/daycounters/actual365fixed.hpp>

#include <chrono>
#include <iostream>

using namespace QuantLib;
using ext::make_shared;

int main() {
    double v0, kappa, theta, sigma, rho, rate, reversion, volatility, correlation, strike;
    int years, steps, pairs, has_control;
    std::cin >> v0 >> kappa >> theta >> sigma >> rho >> rate >> reversion >> volatility >>
        correlation >> strike >> years >> steps >> pairs >> has_control;

    const Date today(4, January, 2027);
    Settings::instance().evaluationDate() = today;
    auto curve = [&](double level) {
        return Handle<YieldTermStructure>(make_shared<FlatForward>(today, level, Actual365Fixed()));
    };
    const Handle<Quote> spot(make_shared<SimpleQuote>(100));
    auto heston = make_shared<HestonProcess>(curve(rate), curve(0), spot, v0, kappa, theta, sigma, rho);
    auto rates = make_shared<HullWhiteForwardProcess>(curve(rate), reversion, volatility);
    rates->setForwardMeasureTime(years);
    auto both = make_shared<HybridHestonHullWhiteProcess>(heston, rates, correlation);

    VanillaOption put(make_shared<PlainVanillaPayoff>(Option::Put, strike),
                      make_shared<EuropeanExercise>(today + 365 * years));
    put.setPricingEngine(MakeMCHestonHullWhiteEngine<PseudoRandom>(both)
                             .withSteps(steps)
                             .withAntitheticVariate()
                             .withControlVariate(has_control)
                             .withSamples(pairs)
                             .withSeed(1));
    const auto start = std::chrono::steady_clock::now();
    const double value = put.NPV();
    const std::chrono::duration<double> seconds = std::chrono::steady_clock::now() - start;
    std::cout << value << " " << put.errorEstimate() << " " << seconds.count() << "\n";
}
