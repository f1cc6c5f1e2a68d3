// Usage: armadillo FOLDER N D K COVARIANCE ITERATIONS...   See ../sweep.py.
#define ARMA_NO_DEBUG
#include <armadillo>
#include <string>

static arma::mat read(const std::string &path, arma::uword rows, arma::uword columns) {
    arma::mat values;
    values.load(path, arma::raw_binary);
    return arma::reshape(values, rows, columns);
}

template <class Model, class Covariances>
static void run(const std::string &folder, const arma::mat &x, const arma::mat &mean,
                const Covariances &unit, int iterations) {
    Model model;
    const arma::uword k = mean.n_cols;
    model.set_params(mean, unit, arma::rowvec(k, arma::fill::value(1.0 / k)));
    arma::wall_clock clock;
    clock.tic();
    model.learn(x, k, arma::eucl_dist, arma::keep_existing, 0, iterations, 0, false);
    std::cout << clock.toc() << "\n";
    model.means.save(folder + "/result", arma::raw_binary);
}

int main(int count, char **words) {
    const std::string folder = words[1], covariance = words[5];
    const arma::uword n = std::stoul(words[2]), d = std::stoul(words[3]), k = std::stoul(words[4]);
    const arma::mat x = read(folder + "/x", d, n), mean = read(folder + "/mean", d, k);
    arma::cube identities(d, d, k);
    identities.each_slice() = arma::mat(d, d, arma::fill::eye);
    for (int i = 6; i < count; i++) {
        if (covariance == "full")
            run<arma::gmm_full>(folder, x, mean, identities, std::stoi(words[i]));
        else
            run<arma::gmm_diag>(folder, x, mean, arma::mat(d, k, arma::fill::ones), std::stoi(words[i]));
    }
}
